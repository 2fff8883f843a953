// Runs GGUF files in llama.cpp: node load-gguf.mjs PREFIX REQUESTS.json ANSWERS.json
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";

const [prefix, requestsFile, answersFile] = process.argv.slice(2);
const entry = join(prefix, "node_modules/node-llama-cpp/dist/index.js");
const { getLlama } = await import(pathToFileURL(entry).href);
const llama = await getLlama({ gpu: false, build: "never", skipDownload: true });

async function answer({ path, tokens, text, candidates = [0, 7, 8] }) {
  const model = await llama.loadModel({ modelPath: path });
  const context = await model.createContext({ contextSize: 64, threads: 1 });
  const generateNext = { probabilities: true, options: { temperature: 1, topK: 0, topP: 1 } };
  const steps = await context
    .getSequence()
    .controlledEvaluate(tokens.slice(0, -1).map((token) => [token, { generateNext }]));
  // How far the next token's logit is under the top one.
  const gaps = steps.map(({ next: { probabilities } }, at) =>
    Math.log(probabilities.values().next().value / probabilities.get(tokens[at + 1])),
  );
  const { chat_template: template, ggml } = model.fileInfo.metadata.tokenizer;
  const answered = {
    architecture: model.fileInfo.metadata.general.architecture,
    gaps,
    tokenized: [
      ...(model.tokens.shouldPrependBosToken ? [model.tokens.bos] : []),
      ...model.tokenize(text, true),
    ],
    stops: candidates.filter((token) => model.isEogToken(token)),
    cutter: ggml.pre,
    template,
  };
  await model.dispose();
  return answered;
}

const answers = [];
for (const request of JSON.parse(readFileSync(requestsFile, "utf8")))
  answers.push(await answer(request).catch((error) => ({ error: error.message })));
writeFileSync(answersFile, JSON.stringify(answers));
await llama.dispose();
