import { InputError } from "../errors";
import { isObject } from "../sources/folder";
import { valueOf } from "./config-text";
import { modelTypeOf, textFields } from "./find-type";
import type { ModelType } from "./model-type";

type Fields = Readonly<Record<string, unknown>>;

const MAX_LAYERS = 1024;

export function checkLayerCount(layers: number): number {
  if (layers > MAX_LAYERS) {
    throw new InputError(`config.json has ${layers} layers, and the limit is ${MAX_LAYERS}.`);
  }
  return layers;
}

/** A copy with a field of its language model set: under those of its aliases that it has, or else the first. */
export function withField(config: Fields, aliases: readonly string[], value: unknown): Fields {
  const text = textFields(config);
  const present = aliases.filter((key) => key in text);
  const keys = present.length > 0 ? present : [aliases[0]];
  const changed = { ...text, ...Object.fromEntries(keys.map((key) => [key, value])) };
  return text === config ? changed : { ...config, text_config: changed };
}

export function withUntiedHead(config: Fields): Fields {
  const { text_config: text } = config;
  const inner = isObject(text) && { text_config: { ...text, tie_word_embeddings: false } };
  return { ...config, tie_word_embeddings: false, ...inner };
}

/** Some fields of a config.json, with defaults for those that it leaves out. */
export class ConfigFields {
  constructor(
    readonly fields: Fields,
    private readonly known: Pick<ModelType, "defaults" | "aliases"> = { defaults: {}, aliases: {} },
  ) {}

  /** Lists a field's own name, and then the aliases that transformers accepts. */
  aliasesOf(key: string): string[] {
    const { aliases } = this.known;
    const own = aliases[key] ?? key;
    return [own, ...Object.keys(aliases).filter((alias) => aliases[alias] === own)];
  }

  /** Returns null if the config says null, which is not the same as leaving the field out. */
  value(key: string): unknown {
    const aliases = this.aliasesOf(key);
    const given = aliases.map((alias) => this.fields[alias]).filter((one) => one !== undefined);
    if (given.length > 0) return valueOf(given.find((one) => one !== null) ?? null);
    return aliases.map((alias) => this.known.defaults[alias]).find((one) => one !== undefined);
  }

  /** `computed` is for a field that the stock class derives from others. */
  count(key: string, computed?: number): number {
    const value = this.value(key) ?? computed;
    if (typeof value !== "number" || !Number.isInteger(value) || value < 1) {
      const [name] = this.aliasesOf(key);
      throw new InputError(`config.json needs "${name}" to be a positive whole number.`);
    }
    return value;
  }

  number(key: string, fallback?: number): number {
    const value = this.value(key) ?? fallback;
    if (typeof value !== "number")
      throw new InputError(`config.json needs "${key}" to be a number.`);
    return value;
  }

  flag(key: string): boolean {
    return Boolean(this.value(key));
  }

  list(key: string): readonly unknown[] {
    const value = this.value(key);
    return Array.isArray(value) ? value.map(valueOf) : [];
  }
}

/** The config of a model's language model, with the defaults of its stock class. */
export class ModelConfig extends ConfigFields {
  readonly type: ModelType;
  readonly textType: string;

  constructor(whole: Fields) {
    const { type, textType } = modelTypeOf(whole);
    super(textFields(whole), type);
    this.type = type;
    this.textType = textType;
  }
}
