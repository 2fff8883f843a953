/** Reads a recipe's text, in JSON or YAML, in time that is linear in its length. */
import {
  Composer,
  type CST,
  type Document,
  isScalar,
  Lexer,
  LineCounter,
  type Node,
  Parser,
  type Range,
  visit,
} from "yaml";
import { InputError } from "../errors";
import { sum } from "../numbers";

const MAX_NESTING = 32;
/** The YAML library looks each alias up among all the others. */
const MAX_ALIASES = 100;
const MAX_ALIASED_CHARACTERS = 2 ** 20;
const STAR_ADVICE = "Put a pattern that starts with * in quotes";

const tooDeep = (): InputError =>
  new InputError(`The recipe nests deeper than the limit of ${MAX_NESTING} levels.`);

function nestsDeeperThan(levels: number, value: unknown): boolean {
  if (typeof value !== "object" || value === null) return false;
  return levels === 0 || Object.values(value).some((one) => nestsDeeperThan(levels - 1, one));
}

function countStrings(json: string): number {
  return json.replace(/\\./g, "").split('"').length;
}

/**
 * JSON.parse is far quicker than the YAML parser, which gets all other cases, such as a repeated
 * key.
 */
function parsePlainJson(text: string): unknown {
  try {
    // The same round trip as YAML's, so that a number such as 1e999 ends up alike.
    const written = JSON.stringify(JSON.parse(text));
    return countStrings(written) === countStrings(text) ? JSON.parse(written) : undefined;
  } catch {
    return undefined;
  }
}

/** Nesting is checked as the text is read, because all later passes recurse. */
function* tokensOf(text: string, lines: LineCounter): Generator<CST.Token> {
  const parser = new Parser(lines.addNewLine);
  lines.addNewLine(0);
  for (const lexeme of new Lexer().lex(text)) {
    yield* parser.next(lexeme);
    // The parser's stack also holds the document and a scalar.
    if (parser.stack.length > MAX_NESTING + 2) throw tooDeep();
  }
  yield* parser.end();
}

type Refuse = (cause: string, node: Node) => never;

/** The library would find repeated keys in quadratic time. */
function checkKeys(document: Document, refuse: Refuse): void {
  visit(document, {
    Map(_key, map) {
      const names = new Set<unknown>();
      for (const { key } of map.items) {
        if (!isScalar(key))
          refuse("A key must be plain text. Put a value in braces in quotes", map);
        // A merge key is a symbol, and may be repeated.
        const name = typeof key.value === "symbol" ? key.value : String(key.value);
        if (names.has(name)) refuse("This key is repeated. Keep one of them", key);
        names.add(name);
      }
    },
  });
}

/** The library's own limit misses aliases of empty lists, which can double at every line. */
function checkAliases(document: Document, refuse: Refuse): void {
  const anchors = new Map<string | undefined, Node>();
  const aliases: { offset: number; characters: number }[] = [];
  const charactersWithin = (start: number, end: number): number =>
    sum(
      aliases.map(({ offset, characters }) => (offset >= start && offset < end ? characters : 0)),
    );
  visit(document, {
    Value: (_key, node) => void anchors.set(node.anchor, node),
    Alias(_key, alias) {
      const anchor = anchors.get(alias.source);
      if (!anchor) refuse(`This alias has no anchor. ${STAR_ADVICE}`, alias);
      const [start, end] = anchor.range as Range;
      const [offset] = alias.range as Range;
      if (offset < end) refuse("This alias is inside its own anchor", alias);
      aliases.push({ offset, characters: end - start + charactersWithin(start, end) });
      if (aliases.length > MAX_ALIASES || charactersWithin(0, Infinity) > MAX_ALIASED_CHARACTERS) {
        refuse(`It is over the limit of ${MAX_ALIASES} aliases, for 1 MiB of text in all`, alias);
      }
    },
  });
}

function parseYaml(text: string): unknown {
  const lines = new LineCounter();
  function refuse(cause: string, offset = 0): never {
    const { line } = lines.linePos(offset);
    throw new InputError(`The recipe is not valid JSON or YAML, at line ${line}: ${cause}.`);
  }

  const composer = new Composer({
    merge: true,
    uniqueKeys: false,
    resolveKnownTags: false,
    logLevel: "error",
  });
  const [document, ...others] = composer.compose(tokensOf(text, lines), true, text.length);
  const error = document.errors.at(0);
  if (error) refuse(error.code === "BAD_ALIAS" ? STAR_ADVICE : error.message, error.pos[0]);
  const second = others.find(({ contents }) => !isScalar(contents) || contents.value !== null);
  if (second) refuse("A second document starts here. Give one recipe in a file", second.range[0]);
  for (const check of [checkKeys, checkAliases]) {
    check(document, (cause, node) => refuse(cause, node.range?.[0]));
  }
  try {
    // The round trip gives each alias a copy, since defaults are filled in later.
    return JSON.parse(JSON.stringify(document.toJS({ maxAliasCount: -1 }) ?? null));
  } catch (cause) {
    const [reason] = (cause as Error).message.split(/:?\n/);
    throw new InputError(`The recipe is not valid JSON or YAML: ${reason}.`);
  }
}

export function parseDocument(text: string): unknown {
  const value = parsePlainJson(text) ?? parseYaml(text);
  if (nestsDeeperThan(MAX_NESTING, value)) throw tooDeep();
  return value;
}
