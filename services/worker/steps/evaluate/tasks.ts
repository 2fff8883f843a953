/** Has the original model and the result answer the recipe's tasks. */
import { answerItems, type Answers } from "../../../compression/evaluate/tasks/answer";
import { readItems } from "../../../compression/evaluate/tasks/items";
import { taskReport, type TaskReport } from "../../../compression/evaluate/tasks/task-report";
import type { Progress } from "../../../compression/progress";
import type { StepContext } from "../../step-context";
import type { Side } from "./compare";

/** Part of the cache key: raise it when the same model and file would give other answers. */
const ANSWERS_VERSION = 2;

/** Answers are cached for each model alone, so that jobs share the original model's. */
export async function runTasks(
  context: StepContext,
  sides: readonly [parent: Side, result: Side],
  progress: Progress,
): Promise<TaskReport[]> {
  const { storage, data, plan } = context;
  const { tasks = [] } = plan.recipe;
  const reports: TaskReport[] = [];
  for (const [index, task] of tasks.entries()) {
    const { questions: source, labels: labelSource } = plan.tasks[index];
    const [questions, labels] = [
      await data.open(source),
      labelSource && (await data.open(labelSource)),
    ];
    const { type, samples, fields, firstLabel, template } = task;
    const asked = {
      type,
      samples,
      fields,
      firstLabel,
      template,
      questions: questions.contents,
      labels: labels?.contents,
    };

    const answers: Answers[] = [];
    for (const { digest, checkpoint } of sides) {
      const [done, all] = [sides.length * index + answers.length, sides.length * tasks.length];
      const key = { work: "answer", version: ANSWERS_VERSION, model: digest, ...asked };
      const { value } = await storage.remember(key, () =>
        context.inSession(async (session) => {
          const items = await readItems(task, questions.file, labels?.file);
          const part = progress.part(done / all, (done + 1) / all, "answering tasks");
          return answerItems(session, checkpoint, items, part, context.savepoints?.(key));
        }),
      );
      answers.push(value);
    }
    reports.push(taskReport(task, answers[0], answers[1]));
  }
  return reports;
}
