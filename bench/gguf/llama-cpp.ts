/** llama.cpp's own programs, which make the rival files and judge both tools' files. */
import { existsSync } from "node:fs";
import { rename } from "node:fs/promises";
import { availableParallelism } from "node:os";
import { join } from "node:path";
import { runCommand } from "../../services/platform/command";

const CONTEXT = ["--ctx-size", "512"];
const THREADS = ["--threads", String(availableParallelism())];

/** Makes a file unless an earlier run has. A run that is cut short leaves none. */
export async function madeOnce(
  path: string,
  make: (path: string) => Promise<unknown>,
): Promise<string> {
  if (existsSync(path)) return path;
  const unfinished = `${path}.unfinished`;
  await make(unfinished);
  await rename(unfinished, path);
  return path;
}

export class LlamaCpp {
  constructor(
    private readonly programs: string,
    private readonly signal: AbortSignal,
  ) {}

  private run(program: string, args: readonly string[]): Promise<string> {
    this.signal.throwIfAborted();
    return runCommand(join(this.programs, `llama-${program}`), args);
  }

  async importanceMatrix(model: string, text: string, target: string): Promise<void> {
    await this.run("imatrix", [
      "-m",
      model,
      "-f",
      text,
      "-o",
      target,
      "--no-ppl",
      ...CONTEXT,
      ...THREADS,
    ]);
  }

  async quantize(model: string, importance: string, type: string, target: string): Promise<void> {
    await this.run("quantize", ["--imatrix", importance, model, target, type]);
  }

  async saveLogits(model: string, text: string, chunks: number, target: string): Promise<void> {
    const reading = ["-f", text, "--chunks", String(chunks), ...CONTEXT, ...THREADS];
    await this.run("perplexity", ["-m", model, "--kl-divergence-base", target, ...reading]);
  }

  async meanKl(model: string, logits: string): Promise<number> {
    const against = ["--kl-divergence-base", logits, "--kl-divergence", ...CONTEXT, ...THREADS];
    const output = await this.run("perplexity", ["-m", model, ...against]);
    const found = /Mean\s+KLD:\s+([\d.]+)/.exec(output);
    if (!found) throw new Error(`llama-perplexity gave no KL for ${model}.`);
    return Number(found[1]);
  }

  /** Gives the tokens per second at which each model generates, from one run. */
  async generationSpeeds(models: readonly string[]): Promise<number[]> {
    const each = models.flatMap((model) => ["-m", model]);
    const output = await this.run("bench", [
      ...each,
      "-p",
      "0",
      "-n",
      "128",
      "-o",
      "jsonl",
      ...THREADS,
    ]);
    return [...output.matchAll(/"avg_ts": ([\d.]+)/g)].map(([, speed]) => Number(speed));
  }
}
