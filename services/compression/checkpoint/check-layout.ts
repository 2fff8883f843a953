/** Refuses a model whose tensors do not have the shapes that its config gives them. */
import { isConsistent } from "../encodings";
import { InputError } from "../errors";
import { type Attention, couplingsOf, moeLayersOf } from "../families/architecture";
import type { ModelConfig } from "../families/config";
import { type Coupling, lengthAt } from "../families/coupling";
import type { Layout, PreparedRates } from "../model/layout";
import { isFloat } from "../tensor/dtype";

export function mismatch(detail: string): InputError {
  return new InputError(
    `The weights do not match config.json: ${detail}. Check that the two belong together.`,
  );
}

function checkCoupling(layout: Layout, coupling: Coupling, resized: ReadonlySet<string>): void {
  const own = layout.sizesOf(coupling);
  for (const member of layout.membersOf(coupling)) {
    const { tensor, dimension } = member;
    const sizes = resized.has(tensor) ? own : coupling.configured;
    const [length, expected] = [layout.entry(tensor).shape[dimension], lengthAt(member, sizes)];
    const isWhole = Object.values(sizes).every((size) => Number.isInteger(size) && size > 0);
    if (length === expected && isWhole) continue;
    const [[field] = []] = Object.values(coupling.configKeys);
    const isOneField = field && Object.keys(sizes).length === 1;
    const source = isOneField
      ? `${field} is ${Object.values(sizes)[0]}`
      : `${expected} are expected`;
    throw mismatch(`${tensor} has ${length} where ${source}`);
  }
}

function checkGroups(layout: Layout, attention: Attention): void {
  const { keyHeadOf, module } = attention;
  const { heads, keyHeads } = layout.sizesOf(attention);
  if (keyHeadOf && (keyHeadOf.length !== heads || !keyHeadOf.every((one) => one < keyHeads)))
    throw mismatch(`${module} does not map each query head to a KV head`);
}

function checkPruningRates(layout: Layout, rates: PreparedRates): void {
  const couplings = new Map(couplingsOf(layout.architecture).map((one) => [one.module, one]));
  for (const [rate, { sizes: byModule, biases = {} }] of Object.entries(rates)) {
    for (const [name, { length }] of Object.entries(biases)) {
      if (layout.entries.get(name)?.shape.join() !== String(length))
        throw mismatch(`the pruning rate ${rate} has a ${name} of another length`);
    }
    for (const [module, sizes] of Object.entries(byModule)) {
      const coupling = couplings.get(module);
      const whole = coupling ? layout.sizesOf(coupling) : {};
      if (!Object.entries(sizes).every(([axis, size]) => size <= whole[axis]))
        throw mismatch(`the pruning rate ${rate} leaves more of ${module} than there is`);
    }
  }
}

function checkEncodings(layout: Layout): void {
  for (const [name, entry] of layout.entries) {
    if (!isConsistent(entry, layout.linearOf(name)?.transposed))
      throw mismatch(`the parts of ${name} are not those of its kind and settings`);
  }
}

function checkShapes(layout: Layout, resized: ReadonlySet<string>): void {
  const { embedding, head, tied } = layout.architecture;
  const checkMatrix = (name: string, axes: number): void => {
    const { shape, dtype } = layout.entry(name);
    if (shape.length !== axes || shape.includes(0) || !isFloat(dtype)) {
      throw mismatch(`${name} is ${dtype} of shape [${shape.join(", ")}]`);
    }
  };
  checkMatrix(embedding, 2);
  if (!tied && !layout.entries.has(head)) {
    throw new InputError(
      `The weights have no tensor ${head}. If the model shares it with its embeddings, set ` +
        '"tie_word_embeddings" to true in config.json. Otherwise save it from its ForCausalLM class.',
    );
  }
  if (!tied) checkMatrix(head, 2);
  const bare = layout.architecture.blocks.find(({ linears }) => linears.length === 0);
  if (bare) throw mismatch(`there are no weights for ${bare.module}`);
  for (const linear of layout.linears()) checkMatrix(linear.weight, linear.isExpertTensor ? 3 : 2);

  for (const { router, topK, experts } of moeLayersOf(layout.architecture)) {
    const count = layout.lengthOf(experts);
    if (topK > count) throw mismatch(`${router.module} chooses ${topK} of ${count} experts`);
  }
  for (const coupling of couplingsOf(layout.architecture)) checkCoupling(layout, coupling, resized);
  for (const { heads } of layout.architecture.blocks) if (heads) checkGroups(layout, heads);
  if (layout.pruningRates) checkPruningRates(layout, layout.pruningRates);
}

/** transformers builds a model of the config's sizes, however large, before it reads a weight. */
function checkSizes(layout: Layout, config: ModelConfig, resized: ReadonlySet<string>): void {
  const { embedding, hasFamily } = layout.architecture;
  if (resized.has(embedding)) return;
  const [rows, columns] = layout.entry(embedding).shape;
  const longest = [...layout.entries.values()].reduce(
    (most, { shape }) => Math.max(most, ...shape),
    0,
  );
  for (const [key, found] of Object.entries({ vocab_size: rows, hidden_size: columns })) {
    const given = config.value(key);
    // Some types without a family pad their embeddings, or project them to another width.
    if (typeof given !== "number" || (hasFamily ? given === found : given <= longest)) continue;
    throw mismatch(`${embedding} has ${found} where ${config.aliasesOf(key)[0]} is ${given}`);
  }
}

/** `resized` names the tensors whose shapes are known not to be the config's. */
export function checkLayout(
  layout: Layout,
  config: ModelConfig,
  resized: ReadonlySet<string>,
): void {
  checkShapes(layout, resized);
  checkSizes(layout, config, resized);
  checkEncodings(layout);
}
