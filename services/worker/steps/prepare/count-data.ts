import { DATA_ROLES, type DataRole } from "../../../compression/data/roles";
import { sum } from "../../../compression/numbers";
import { judgeFullOverlap } from "../../../compression/recipe/overlap";
import { filesKey, portionsOf, type RolePlan } from "../../../compression/recipe/plan-data";
import type { DataReport } from "../../../compression/recipe/report";
import { scoredCount } from "../../../compression/tensor/sample";
import type { Artifact } from "../../../platform/artifacts";
import type { RoleSamples } from "../../job-data";
import type { StepContext } from "../../step-context";

type Counts = Omit<RoleSamples, "samples"> & {
  samples: number;
  tokens: number;
  scoredTokens: number;
};

async function countSamples(
  context: StepContext,
  model: Artifact,
  role: DataRole,
): Promise<Counts> {
  const inputs = { work: "count", model: model.digest, data: await context.data.cacheKey(role) };
  const { value } = await context.storage.remember(inputs, () =>
    context.inSession(async (session): Promise<Counts> => {
      const checkpoint = await context.workspace.checkpoint(model);
      const { samples, ...rest } = await context.data.load(role, session, checkpoint);
      return {
        ...rest,
        samples: samples.length,
        tokens: sum(samples.map(({ tokens }) => tokens.length)),
        scoredTokens: sum(samples.map(scoredCount)),
      };
    }),
  );
  return value;
}

function warningsOn(
  role: DataRole,
  asked: RolePlan,
  { samples, exhausted, notes }: Counts,
): string[] {
  const warnings: string[] = [];
  if (asked.isCountGiven && asked.samples !== "all" && samples < asked.samples) {
    warnings.push(
      `The ${role} data has only ${samples} samples, of the ${asked.samples} asked for.`,
    );
  }
  // The other roles take all that there is, so some source of theirs always runs out.
  if (exhausted !== undefined && (warnings.length > 0 || role === "calibration")) {
    warnings.push(
      `The ${role} mix ends after ${samples} samples, where mix[${exhausted}] runs out. Lower its weight, or give it more text.`,
    );
  }
  const { cut, untemplated, rewritten, incomplete, unscored, evaluated } = notes;
  const some = (count: number): string => `${count} of the ${samples} ${role} samples`;
  if (evaluated) {
    warnings.push(
      `${evaluated} ${role} samples were left out, because the evaluation or a task has the same text.`,
    );
  }
  if (cut && !asked.writing)
    warnings.push(
      `${some(cut)} were cut to ${asked.length} tokens. Raise data.${role}.length to keep them whole.`,
    );
  if (untemplated && portionsOf(asked).some(({ chat }) => chat !== false)) {
    warnings.push(
      'The model has no chat template that writes the assistant\'s turns, so messages are written as "User: …" and "Assistant: …".',
    );
  }
  if (rewritten) {
    warnings.push(
      `${some(rewritten)} have tools, calls, reasoning or roles that the model's chat template does not write. These were put into the text of the turns.`,
    );
  }
  if (incomplete) {
    warnings.push(
      `${some(incomplete)} had parts left out: images or other media, or what the chat template drops, such as the reasoning of earlier turns.`,
    );
  }
  if (unscored)
    warnings.push(
      `${unscored} ${role} records were left out, because they have no token to score.`,
    );
  return warnings;
}

/** Tokenises each role's data, for the report and to warn of what falls short of the recipe. */
export async function countData(
  context: StepContext,
  model: Artifact,
): Promise<{ data: DataReport; warnings: string[] }> {
  const { fetched } = context.data;
  const data: DataReport = {};
  const warnings: string[] = [];
  for (const role of DATA_ROLES.filter((name) => context.plan.data[name])) {
    const [asked, counted] = [context.data.roleOf(role), await countSamples(context, model, role)];
    data[role] = {
      samples: counted.samples,
      tokens: counted.tokens,
      scoredTokens: counted.scoredTokens,
      overlapping: counted.notes.evaluated,
      mix: asked.mixedWith && counted.counts,
      selfGenerated: asked.writing && fetched[filesKey(asked)],
    };
    if (counted.isEvaluated) warnings.push(judgeFullOverlap(role, context.plan.recipe));
    warnings.push(...warningsOn(role, asked, counted));
  }
  return {
    data,
    warnings: [...new Set(warnings)].filter((one) => !context.plan.warnings.includes(one)),
  };
}
