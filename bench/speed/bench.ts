import { createWriteStream } from "node:fs";
import { mkdir, mkdtemp, rm } from "node:fs/promises";
import { cpus, tmpdir } from "node:os";
import { dirname, join, resolve } from "node:path";
import { pipeline } from "node:stream/promises";
import { writeDemo } from "../../examples/demo-recipe";
import { interruption } from "../../services/cli/interruption";
import { Checkpoint } from "../../services/compression/checkpoint/checkpoint";
import { modelFiles } from "../../services/compression/checkpoint/model-files";
import { savedRevision } from "../../services/compression/checkpoint/save-checkpoint";
import { DataFile } from "../../services/compression/data/data-file";
import { loadSamples } from "../../services/compression/data/load-samples";
import { tokenizerOf } from "../../services/compression/data/tokenizer";
import { type AloneSettings, runAlone } from "../../services/compression/recipe/run-alone";
import { hubFolder } from "../../services/compression/sources/hub";
import { localFolder } from "../../services/compression/sources/local";
import { parseSource } from "../../services/compression/sources/source";
import type { StageSpec } from "../../services/compression/stage/method";
import type { Sample } from "../../services/compression/tensor/sample";
import { Session, type SessionSettings } from "../../services/compression/tensor/session";
import { hubAccess } from "../../services/platform/hub-access";
import { SidecarLink } from "../../services/sidecar/link";
import { peakGigabytes } from "./figures";
import { type Plain, withPlain } from "./plain-process";

export interface Settings {
  moe?: string;
  dense: string;
  text?: string;
  heldOut?: string;
  length: number;
  samples: number;
  heldOutSamples: number;
  sparsities: number[];
  rows: string[];
  searchSamples: number;
  searches: number;
  repeats: number;
}

/** One part of the benchmark. The first row is the heading. */
export type Line = (bench: Bench) => Promise<{ title: string; rows: string[][] }>;

/** The models, text and processes that the lines are measured with. */
export class Bench {
  readonly signal = interruption();
  private writtenDemo?: ReturnType<typeof writeDemo>;
  private readonly models = new Map<string, Promise<Checkpoint>>();

  private constructor(
    readonly settings: Settings,
    private readonly root: string,
  ) {}

  get demo(): ReturnType<typeof writeDemo> {
    return (this.writtenDemo ??= writeDemo(this.root));
  }

  static async during(settings: Settings, work: (bench: Bench) => Promise<void>): Promise<void> {
    const root = await mkdtemp(join(tmpdir(), "espalier-bench-"));
    try {
      await work(new Bench(settings, root));
    } finally {
      await rm(root, { recursive: true, force: true });
    }
  }

  /** Uses a comparison's model as the dense model, and its calibration data as the text. */
  static forComparison(
    {
      model: dense,
      calibration: text,
      length,
    }: { model: string; calibration?: string; length: number },
    work: (bench: Bench) => Promise<void>,
  ): Promise<void> {
    const once = {
      searchSamples: 1,
      searches: 1,
      repeats: 1,
      samples: 1,
      heldOutSamples: 1,
      sparsities: [],
      rows: [],
    };
    return Bench.during({ dense, text, length, ...once }, work);
  }

  get text(): string {
    return resolve(this.settings.text ?? this.demo.text);
  }

  newFolder(): Promise<string> {
    return mkdtemp(join(this.root, "work-"));
  }

  /** Runs work in a new sidecar, whose peak memory is then that of this work alone. */
  async withSidecar<T>(
    work: (session: Session, peak: () => Promise<number>) => Promise<T>,
    settings: SessionSettings = {},
    environment: NodeJS.ProcessEnv = {},
  ): Promise<T> {
    const link = await SidecarLink.create(environment);
    // PyTorch keeps what it has reserved on a GPU, so the end of each call shows the peak.
    let reserved = 0;
    const watch = setInterval(() => (reserved = Math.max(reserved, link.usedMemoryBytes)), 5);
    try {
      const { sidecar, description } = await link.connect();
      const peak = async (): Promise<number> =>
        description.device === "cpu" ? peakGigabytes(link.pid) : reserved / 1e9;
      const run = (session: Session): Promise<T> => work(session, peak);
      return await Session.run(sidecar, this.signal, run, undefined, settings);
    } finally {
      clearInterval(watch);
      await link.close();
    }
  }

  withPlain<T>(baseline: string, work: (plain: Plain) => Promise<T>): Promise<T> {
    return withPlain(baseline, this.signal, work);
  }

  withBoth<T>(baseline: string, work: (session: Session, plain: Plain) => Promise<T>): Promise<T> {
    return this.withSidecar((session) => this.withPlain(baseline, (plain) => work(session, plain)));
  }

  describe(): Promise<string> {
    return this.withBoth("Setup", async ({ description }, plain) => {
      const { device, threads, kernels } = description;
      const theirs = await plain.call<number>("threads");
      if (device !== "cpu")
        throw new Error('The baselines run on the CPU. Set CUDA_VISIBLE_DEVICES="".');
      if (theirs !== threads)
        throw new Error(`The sidecar has ${threads} threads, and the baselines ${theirs}.`);
      return `${cpus()[0].model}, ${threads} threads, ${kernels} kernels`;
    });
  }

  private async fetch(name: string): Promise<Checkpoint> {
    const source = parseSource(name);
    if (source.scheme !== "hf") return Checkpoint.open(resolve(name));
    const folder = await hubFolder(await hubAccess(), source.repository, source.revision);
    const target = await this.newFolder();
    for (const { path } of await modelFiles(folder)) {
      await mkdir(dirname(join(target, path)), { recursive: true });
      await pipeline(await folder.read(path), createWriteStream(join(target, path)));
    }
    return Checkpoint.open(target);
  }

  private model(name: string, open = () => this.fetch(name)): Promise<Checkpoint> {
    const model = this.models.get(name) ?? open();
    this.models.set(name, model);
    return model;
  }

  dense(): Promise<Checkpoint> {
    return this.model(this.settings.dense);
  }

  moe(): Promise<Checkpoint> {
    const { moe } = this.settings;
    return moe ? this.model(moe) : this.model("", () => this.randomMoe());
  }

  /** A model of this config with random weights, and a tokenizer that is trained on the text. */
  async randomModel(config: object, dtype = "float32"): Promise<Checkpoint> {
    const folder = await this.newFolder();
    const given = [folder, this.text, config, dtype];
    await this.withPlain("Setup", (plain) => plain.call("random_model", ...given));
    return Checkpoint.open(folder);
  }

  randomMoe({ layers = 8, experts = 16 } = {}): Promise<Checkpoint> {
    return this.randomModel({
      model_type: "olmoe",
      vocab_size: 2048,
      hidden_size: 128,
      intermediate_size: 64,
      num_attention_heads: 4,
      num_hidden_layers: layers,
      num_experts: experts,
      num_experts_per_tok: 4,
      max_position_embeddings: this.settings.length,
      // The initial weights are large enough that pruning shows in the logits.
      initializer_range: 0.1,
    });
  }

  /** A stage's result, as it is stored. */
  async compressed(
    session: Session,
    parent: Checkpoint,
    spec: StageSpec,
    samples: AloneSettings["samples"] = [],
    next?: StageSpec,
  ): Promise<Checkpoint> {
    const folder = await this.newFolder();
    return session.nested(async (inner) => {
      const result = await runAlone(inner, parent, spec, { samples, scratch: this.root, next });
      return savedRevision(inner, parent, result, folder);
    });
  }

  heldOut(session: Session, model: Checkpoint): Promise<Sample[]> {
    const { heldOut, heldOutSamples } = this.settings;
    if (!heldOut) throw new Error("This line needs --held-out.");
    return this.samples(session, model, heldOutSamples, heldOut);
  }

  async samples(
    session: Session,
    model: Checkpoint,
    count: number,
    text = this.text,
  ): Promise<Sample[]> {
    const file = new DataFile(await localFolder(resolve(text)));
    const { length } = this.settings;
    const selection = { start: 0, end: await file.measure(), samples: count, length };
    const { samples } = await loadSamples(file, selection, tokenizerOf(session, model.path));
    if (file.hasRecords || samples.length < count) {
      throw new Error(`${text} must be plain text with ${count} windows of ${length} tokens.`);
    }
    return samples;
  }
}

export function tokensOf(samples: readonly Sample[]): number[][] {
  return samples.map(({ tokens }) => [...tokens]);
}
