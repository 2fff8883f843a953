import { newProject } from "../support/cluster";
import { finished, runJob, sharedClient, submit } from "../support/platform";
import { tinyRecipe } from "../support/recipes";

export const MARKUP = `<img src=x onerror="console.error(1)">${"W".repeat(80)}`;

/** A new project with three results and a failed job, for the pages to show. */
export async function projectWithJobs() {
  const client = await newProject(sharedClient);
  const run = (stage, rest) => runJob(tinyRecipe("olmoe", [stage], rest), client);
  const marked = await run({ method: "quantize", bits: 6 }, { name: MARKUP, prompts: [MARKUP] });
  const small = await run(
    { method: "quantize", bits: 2, rounding: "nearest", symmetric: true },
    { name: "small" },
  );
  const beaten = await run({ method: "evo-esap", sparsity: 0.25 }, { name: "beaten" });
  const broken = await submit(tinyRecipe("gpt2-nan", [], { name: "broken" }), client);
  return { client, marked, small, beaten, failed: await finished(broken, client) };
}
