import { InputError } from "../errors";
import { valueOf } from "./config-text";

const MAX_LAYERS = 1024;

export function checkLayerCount(layers: number): number {
  if (layers > MAX_LAYERS) {
    throw new InputError(`config.json has ${layers} layers, and the limit is ${MAX_LAYERS}.`);
  }
  return layers;
}

/** Sets those of a field's aliases that a config has, or else the first. */
export function setField(
  config: Record<string, unknown>,
  aliases: readonly string[],
  value: number,
): void {
  const present = aliases.filter((key) => key in config);
  for (const key of present.length > 0 ? present : [aliases[0]]) config[key] = value;
}

/** A model's config.json. A fallback is the default of the stock transformers class. */
export class ModelConfig {
  constructor(readonly fields: Readonly<Record<string, unknown>>) {}

  /** Reads the first of `keys` that is set. */
  count(keys: string | readonly string[], fallback?: number): number {
    const aliases = [keys].flat();
    const key = aliases.find((alias) => (this.fields[alias] ?? null) !== null) ?? aliases[0];
    const value = valueOf(this.fields[key]) ?? fallback;
    if (typeof value !== "number" || !Number.isInteger(value) || value < 1) {
      throw new InputError(`config.json needs "${key}" to be a positive whole number.`);
    }
    return value;
  }

  layerCount(keys: string | readonly string[], fallback: number): number {
    return checkLayerCount(this.count(keys, fallback));
  }

  number(key: string, fallback: number): number {
    const value = valueOf(this.fields[key]) ?? fallback;
    if (typeof value !== "number")
      throw new InputError(`config.json needs "${key}" to be a number.`);
    return value;
  }

  flag(key: string, fallback: boolean): boolean {
    return Boolean(this.fields[key] ?? fallback);
  }

  list(key: string): readonly unknown[] {
    const value = this.fields[key];
    return Array.isArray(value) ? value : [];
  }
}
