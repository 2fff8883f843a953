/** Runs every method on small 16-bit models, whole and offloaded. */
import type { Checkpoint } from "../../services/compression/checkpoint/checkpoint";
import { InputError } from "../../services/compression/errors";
import { evaluate } from "../../services/compression/evaluate/evaluate";
import { COMPRESSING } from "../../services/compression/methods";
import { Progress } from "../../services/compression/progress";
import type { StageSpec } from "../../services/compression/stage/method";
import type { Sample } from "../../services/compression/tensor/sample";
import type { Session } from "../../services/compression/tensor/session";
import { say } from "../../services/platform/say";
import type { Bench } from "../speed/bench";
import { SMALL } from "./shapes";

/** One block stays on the device, and the others are fetched ahead from host memory. */
const OFFLOADED = { isOffloaded: true, spareBytes: 1e6, hostBytes: 1e9 };
/** In BF16, batches of another size round differently, and a search may then choose otherwise. */
const TOLERANCE = { share: 0.1, nats: 1e-3 };

interface Case {
  input: Checkpoint;
  spec: StageSpec;
}

async function casesFor(
  bench: Bench,
  session: Session,
  model: Checkpoint,
  samples: readonly Sample[],
): Promise<Case[]> {
  const adapter = await bench.newFolder();
  await bench.withPlain("Setup", (plain) => plain.call("random_adapter", adapter, model.path));
  const tuning = { method: "finetune", mode: "full", loss: "ce", steps: 2 };
  const tuned = await bench.compressed(session, model, tuning, samples);
  const own: Record<string, object> = {
    "lora-quant": { adapter },
    "me-switch": { base: model.path },
    finetune: { loss: "ce" },
    quantize: { rounding: "gptq" },
  };
  return COMPRESSING.map(({ name, options }) => ({
    input: name === "me-switch" ? tuned : model,
    spec: { method: name, ...("steps" in options.properties && { steps: 2 }), ...own[name] },
  }));
}

/** Gives undefined for a method that refuses the model. */
function klOf(
  bench: Bench,
  outer: Session,
  { input, spec }: Case,
  samples: readonly Sample[],
): Promise<number | undefined> {
  return outer.nested(async (session) => {
    try {
      const result = await bench.compressed(session, input, spec, samples);
      return (await evaluate(session, input, result, samples, new Progress())).kl;
    } catch (error) {
      if (error instanceof InputError) return undefined;
      say(`  ${spec.method} failed: ${(error as Error).message}`);
      return NaN;
    }
  });
}

export async function checkMethods(bench: Bench): Promise<{ rows: string[][]; faults: string[] }> {
  const rows = [["Method", "Model", "KL, whole", "KL, offloaded"]];
  const faults: string[] = [];
  const unrun = new Set(COMPRESSING.map(({ name }) => name));

  async function check(whole: Session, offloaded: Session): Promise<void> {
    for (const shape of [SMALL.dense, SMALL.moe]) {
      const model = await bench.randomModel({ ...shape.config, num_hidden_layers: 3 }, "bfloat16");
      const samples = await bench.samples(whole, model, 16);
      for (const one of await casesFor(bench, whole, model, samples)) {
        const { method } = one.spec;
        const expected = await klOf(bench, whole, one, samples);
        if (expected === undefined) continue;
        const actual = (await klOf(bench, offloaded, one, samples)) ?? NaN;
        unrun.delete(method);
        rows.push([method, shape.name, expected.toPrecision(4), actual.toPrecision(4)]);
        const agrees = Math.abs(actual - expected) <= TOLERANCE.share * expected + TOLERANCE.nats;
        if (!agrees)
          faults.push(`${method} on ${shape.name}: a KL of ${expected}, and ${actual} offloaded.`);
      }
    }
  }

  await bench.withSidecar((whole) =>
    bench.withSidecar((offloaded) => check(whole, offloaded), OFFLOADED),
  );
  return { rows, faults: [...faults, ...[...unrun].map((name) => `${name} refused both models.`)] };
}
