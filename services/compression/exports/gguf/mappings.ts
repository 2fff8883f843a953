/** Gives each of a model's tensors its name in llama.cpp, from the gguf package's tables. */
import type { Block } from "../../families/architecture";
import type { Exported, GgufArchitecture, Mapping } from "./architecture";
import { NAMES_IN_BLOCK, OUTER_NAMES } from "./generated/tables";

/** `inner` is a module's path inside a block, as the tables have it. */
type InBlock = Omit<Mapping, "name"> & { inner: string; ending: string };

/** The tables know the experts under the names that they have one by one, and not fused. */
function ofExperts({ mlp }: Block): InBlock[] {
  if (mlp?.kind !== "experts" || !mlp.siluGated) return [];
  const { gateUp, down } = mlp.siluGated;
  const ending = "weight";
  return [
    { inner: "mlp.gate", ending, from: mlp.experts.members[0].tensor, isFloat32: true },
    { inner: "mlp.experts.gate_proj", ending, from: gateUp.weight, half: 0 },
    { inner: "mlp.experts.up_proj", ending, from: gateUp.weight, half: 1 },
    { inner: "mlp.experts.down_proj", ending, from: down.weight },
  ];
}

function tensorsIn(block: Block, names: readonly string[]): InBlock[] {
  const experts = ofExperts(block);
  const prefix = `${block.module}.`;
  const others = names
    .filter((from) => from.startsWith(prefix) && !experts.some((one) => one.from === from))
    .flatMap((from) => {
      const found = /^(.+)\.(weight|bias)$/.exec(from.slice(prefix.length));
      return found ? [{ inner: found[1], ending: found[2], from }] : [];
    });
  return [...others, ...experts];
}

export function mappingsOf(target: GgufArchitecture, model: Exported): Mapping[] {
  const { entries, architecture } = model.layout;
  const { embedding, head, tied, finalNorm, blocks } = architecture;
  const outer = [
    { role: OUTER_NAMES.TOKEN_EMBD, ending: "weight", from: embedding },
    {
      role: OUTER_NAMES.POS_EMBD,
      ending: "weight",
      from: "transformer.wpe.weight",
      isFloat32: true,
    },
    { role: OUTER_NAMES.OUTPUT_NORM, ending: "weight", from: `${finalNorm}.weight` },
    { role: OUTER_NAMES.OUTPUT_NORM, ending: "bias", from: `${finalNorm}.bias` },
    {
      role: OUTER_NAMES.OUTPUT,
      ending: "weight",
      from: tied && target.needsHead ? embedding : head,
    },
  ]
    .filter(({ from }) => entries.has(from))
    .map((one) => ({ ...one, prefix: "" }));

  const roles = new Map<string, string>(Object.entries(NAMES_IN_BLOCK[target.name]));
  const names = [...entries.keys()].sort();
  const inner = blocks.flatMap((block, index) =>
    tensorsIn(block, names).flatMap(({ inner: path, ...rest }) => {
      const role = roles.get(path);
      // Old files also hold buffers, such as GPT-2's causal masks, which no model reads.
      return role ? [{ ...rest, role, prefix: `blk.${index}.` }] : [];
    }),
  );
  return [...outer, ...inner].map(({ prefix, role, ending, ...rest }) => ({
    name: `${prefix}${role}.${ending}`,
    ...rest,
    ...target.differences?.(role, model),
  }));
}
