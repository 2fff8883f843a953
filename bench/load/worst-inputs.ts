/** The inputs that cost a gateway the most to parse, plan or store. */
import { gzipSync } from "node:zlib";
import { fileOf, type UploadFile } from "../../services/api";
import { product, range } from "../../services/compression/numbers";

const MB = 10 ** 6;
const [LAYERS, EXPERTS, HIDDEN, INNER, VOCABULARY] = [48, 128, 32, 16, 512];

const fileWith = (path: string, ...parts: (string | Uint8Array<ArrayBuffer>)[]): UploadFile =>
  fileOf(path, new Blob(parts));

export const manyKeys = (): string =>
  range(20_000)
    .map((at) => `k${at}: 1\n`)
    .join("");

/** Each member unpacks to 100 MB, and the whole to over the limit of 4 GiB. */
export function swellingGzip(): UploadFile[] {
  const member = gzipSync("Call me Ishmael. Some years ago, never mind how long.\n".repeat(2 * MB));
  return [fileWith("text.txt.gz", ...range(50).map(() => member))];
}

/** The same 4 MB of text, in so many files. `label` makes the text new to the store. */
export function textIn(count: number, label: string): UploadFile[] {
  const lines = (4 * MB) / 100 / count;
  const textOf = (file: number): string =>
    range(lines)
      .map((line) => `${`${label} ${file} ${line} `.padEnd(99, "call me Ishmael ")}\n`)
      .join("");
  return range(count).map((file) => fileWith(`train-${file}.txt`, textOf(file)));
}

function shapesOfBlock(block: number): [string, number[]][] {
  const experts = range(EXPERTS).flatMap((expert): [string, number[]][] => [
    [`mlp.experts.${expert}.gate_proj`, [INNER, HIDDEN]],
    [`mlp.experts.${expert}.up_proj`, [INNER, HIDDEN]],
    [`mlp.experts.${expert}.down_proj`, [HIDDEN, INNER]],
  ]);
  const norms = [
    "input_layernorm",
    "post_attention_layernorm",
    "self_attn.q_norm",
    "self_attn.k_norm",
  ];
  const shapes: [string, number[]][] = [
    ...[..."qkvo"].map((name): [string, number[]] => [`self_attn.${name}_proj`, [HIDDEN, HIDDEN]]),
    ...norms.map((name): [string, number[]] => [name, [HIDDEN]]),
    ["mlp.gate", [EXPERTS, HIDDEN]],
    ...experts,
  ];
  return shapes.map(([name, shape]) => [`model.layers.${block}.${name}`, shape]);
}

/** An OLMoE of zeros, with as many tensors as the largest published models. It has no tokenizer. */
export function manyExperts(): UploadFile[] {
  const shapes: [string, number[]][] = [
    ["model.embed_tokens", [VOCABULARY, HIDDEN]],
    ["model.norm", [HIDDEN]],
    ["lm_head", [VOCABULARY, HIDDEN]],
    ...range(LAYERS).flatMap(shapesOfBlock),
  ];
  let end = 0;
  const tensors = shapes.map(([name, shape]) => {
    const offsets = [end, (end += 2 * product(shape))];
    return [`${name}.weight`, { dtype: "BF16", shape, data_offsets: offsets }];
  });
  const header = JSON.stringify(Object.fromEntries(tensors));
  const length = new Uint8Array(BigUint64Array.of(BigInt(header.length)).buffer);
  const config = {
    model_type: "olmoe",
    hidden_size: HIDDEN,
    intermediate_size: INNER,
    num_hidden_layers: LAYERS,
    num_attention_heads: 2,
    num_key_value_heads: 2,
    num_experts: EXPERTS,
    num_experts_per_tok: 8,
    vocab_size: VOCABULARY,
  };
  return [
    fileWith("config.json", JSON.stringify(config)),
    fileWith("model.safetensors", length, header, new Uint8Array(end)),
  ];
}
