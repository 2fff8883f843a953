import { readFileSync } from "node:fs";
import { calibrationText, fileWith, jsonLines } from "../support/fixtures";
import { finished, runJob, submit, usePlatform } from "../support/platform";
import { tinyRecipe } from "../support/recipes";

usePlatform();

const text = readFileSync(calibrationText(), "utf8");

test("what is evaluated or asked is left out of training, under any name and format, and counted", async () => {
  const rows = Array.from({ length: 12 }, (_, row) => ({
    prompt: `Which is part ${row}?`,
    answer: `No. ${row}`,
  }));
  const table = rows.slice(0, 4).map(({ prompt, answer }) => `${prompt.toUpperCase()},${answer}\n`);
  const asked = { question: rows[11].prompt, choices: ["a", "b"], label: 0 };
  const data = {
    training: fileWith("a.jsonl", jsonLines(rows)),
    evaluation: fileWith("b.csv", `question,response\n${table.join("")}`),
  };
  const tasks = [{ type: "multiple-choice", source: fileWith("c.jsonl", jsonLines([asked])) }];
  const stages = [{ method: "finetune", steps: 1, batch: 1, rank: 2 }];
  const { report } = await runJob(tinyRecipe("llama-bias", stages, { data, tasks }));
  expect(report.data.training).toMatchObject({ samples: 7, overlapping: 5 });
  expect(report.data.training.scoredTokens).toBeLessThan(report.data.training.tokens / 2);
  expect(report.warnings.join()).toMatch(/5 training samples were left out/);

  const copy = { ...data, evaluation: fileWith("d.json", JSON.stringify(rows)) };
  const refused = await finished(await submit(tinyRecipe("llama-bias", stages, { data: copy })));
  expect(JSON.stringify(refused.error)).toMatch(/also the training data/);
});

test("too few samples, cut records and heavy damage are warned of", async () => {
  const rows = Array.from({ length: 10 }, (_, row) => ({
    prompt: `Part ${row}?`,
    answer: text.slice(row * 90, row * 90 + 90),
  }));
  const data = {
    calibration: { source: fileWith("a.jsonl", jsonLines(rows)), samples: 50, length: 16 },
  };
  const stages = [
    { method: "evo-esap", sparsity: 0.8 },
    { method: "quantize", bits: 2, head: true, rounding: "nearest", symmetric: true },
  ];
  const { report } = await runJob(tinyRecipe("llama-bias", stages, { data }));
  expect(report.data).toMatchObject({ calibration: { samples: 9 }, evaluation: { samples: 1 } });
  expect(report.warnings.join("\n")).toMatch(
    /only 9 samples, of the 50[^]*cut to 16 tokens[^]*Heavy damage/,
  );
});
