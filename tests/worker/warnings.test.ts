import { readFileSync } from "node:fs";
import { calibrationText, fileWith, jsonLines } from "../support/fixtures";
import { runJob, usePlatform } from "../support/platform";
import { tinyRecipe } from "../support/recipes";

usePlatform();

const text = readFileSync(calibrationText(), "utf8");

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
    { method: "quantize", bits: 2, rounding: "nearest", symmetric: true },
  ];
  const { report } = await runJob(tinyRecipe("llama-bias", stages, { data }));
  expect(report.data).toMatchObject({ calibration: { samples: 9 }, evaluation: { samples: 1 } });
  expect(report.warnings.join("\n")).toMatch(
    /only 9 samples, of the 50[^]*cut to 16 tokens[^]*Heavy damage/,
  );
});
