/** Finds the tensors of a model that was saved under other names than save_pretrained gives them. */
import { InputError } from "../errors";
import type { ModelConfig } from "../families/config";
import type { ModelType } from "../families/model-type";
import { nameInMemory } from "../families/naming";
import type { Place } from "../weight-files/place";

type Places = ReadonlyMap<string, Place>;

/** torch.compile, FSDP, activation checkpointing and PEFT each hold a module under such a name. */
const WRAPPERS = /(?<=^|\.)(_orig_mod|_fsdp_wrapped_module|_checkpoint_wrapped_module)\./g;
const UNMERGED = /\.lora_(embedding_)?[AB](\.|$)/;

export function unwrapped(name: string): string {
  return name.replace(WRAPPERS, "");
}

/** What a trainer that holds the model, such as DDP or Lightning, puts before every name. */
function outerPrefix(type: ModelType, names: readonly string[]): string {
  const [first = ""] = names;
  const segments = first.split(".");
  for (let count = 0; count < segments.length; count++) {
    const prefix = segments.slice(0, count).reduce((all, one) => `${all}${one}.`, "");
    if (!names.every((name) => name.startsWith(prefix))) break;
    const isBlock = (name: string): boolean =>
      nameInMemory(type, name.slice(prefix.length))?.startsWith(`${type.blocks}.`) ?? false;
    if (names.some(isBlock)) return prefix;
  }
  return "";
}

/** The same tensors, without the names of whatever wrapped the model when it was saved. */
export function withoutWrappers(type: ModelType, stored: Places): Map<string, Place> {
  const names = [...stored.keys()].map(unwrapped);
  const factor = names.find((name) => UNMERGED.test(name) && name.includes(".default"));
  if (factor) {
    throw new InputError(
      `The weights hold a LoRA adapter that was not merged, such as ${factor}. Call PEFT's ` +
        "merge_and_unload before save_pretrained, or save the adapter alone and give it to lora-quant.",
    );
  }
  const { length } = outerPrefix(type, names);
  return new Map([...stored.values()].map((place, at) => [names[at].slice(length), place]));
}

/** Of two tied weights, safetensors' `save_model` keeps the LM head. Says whether that was so. */
export function moveTiedTable(config: ModelConfig, places: Map<string, Place>): boolean {
  const { embedding, head, canTie, wrapper } = config.type;
  const table = places.get(head);
  const isTied = canTie && (wrapper !== undefined || config.flag("tie_word_embeddings"));
  if (!table || !isTied || places.has(embedding)) return false;
  places.set(embedding, table).delete(head);
  return true;
}
