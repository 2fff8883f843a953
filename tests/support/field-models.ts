/** Changes to a copy of a tiny model, which give it the faults and habits of published ones. */
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { readJson } from "./fixtures";

export const CHATML =
  "{% for m in messages %}<|im_start|>{{ m.role }}\n{{ m.content }}<|im_end|>\n{% endfor %}";

export function editJson(folder, name, fields) {
  writeFileSync(join(folder, name), JSON.stringify({ ...readJson(folder, name), ...fields }));
  return folder;
}

export function renameTensors(folder, rename) {
  const path = join(folder, "model.safetensors");
  const file = readFileSync(path);
  const end = 8 + Number(file.readBigUInt64LE());
  const entries = Object.entries(JSON.parse(file.subarray(8, end).toString()));
  const renamed = entries.map(([name, one]) => [
    name === "__metadata__" ? name : rename(name),
    one,
  ]);
  const text = JSON.stringify(Object.fromEntries(renamed));
  const header = Buffer.from(text.padEnd(8 * Math.ceil(text.length / 8)));
  const length = Buffer.alloc(8);
  length.writeBigUInt64LE(BigInt(header.length));
  writeFileSync(path, Buffer.concat([length, header, file.subarray(end)]));
  return folder;
}

/** Takes the last tokens out of the vocabulary, which leaves spare rows. Gives the first spare id. */
export function freeRows(folder, count) {
  const { model } = readJson(folder, "tokenizer.json");
  const kept = Object.entries(model.vocab)
    .sort((a, b) => a[1] - b[1])
    .slice(0, -count);
  const smaller = { vocab: Object.fromEntries(kept), merges: model.merges.slice(0, -count) };
  editJson(folder, "tokenizer.json", { model: { ...model, ...smaller } });
  return kept.length;
}

/** Adds tokens in tokenizer_config.json alone, from this id on. Each is a text, or has more fields. */
export function addTokens(folder, first, tokens) {
  const described = tokens.map((token, at) => [
    first + at,
    {
      special: true,
      normalized: false,
      ...(typeof token === "string" ? { content: token } : token),
    },
  ]);
  const { added_tokens: own } = readJson(folder, "tokenizer.json");
  const known = own.map(({ id, ...token }) => [id, token]);
  return editJson(folder, "tokenizer_config.json", {
    added_tokens_decoder: Object.fromEntries([...known, ...described]),
  });
}
