import { archiveName } from "../../../services/api/archive-name";
import { defaultName } from "../../../services/compression/recipe/default-name";
import { checkRecipe } from "../../../services/compression/recipe/parse";

const HUB = { source: `hf:owner/Tiny-1B@${"a".repeat(40)}` };

async function nameOf(stages, rest = {}, model = HUB) {
  return defaultName(await checkRecipe({ model: "hf:a/b", stages, ...rest }), model, "llama");
}

test.each([
  [[], "Tiny-1B"],
  [[{ method: "quantize" }], "Tiny-1B-quantize-4bit"],
  [[{ method: "quantize", bits: 8, groupSize: 16 }], "Tiny-1B-quantize-8bit-groupSize16"],
  [[{ method: "quantize", format: "nvfp4" }], "Tiny-1B-quantize-format-nvfp4"],
  [[{ method: "auto", maxBytes: "3 MB" }], "Tiny-1B-auto-3MB"],
  [
    [{ method: "evo-esap", sparsity: 0.5 }, { method: "lr-qat" }],
    "Tiny-1B-evo-esap-sparsity0.5-lr-qat-4bit",
  ],
])("the stages %j are named %s", async (stages, name) => {
  expect(await nameOf(stages)).toBe(name);
});

test("an upload lends its name, or else its model type", async () => {
  const source = "artifact:1";
  expect(await nameOf([], { seed: 7 }, { source, name: "Été, v2" })).toBe("Été-v2-seed7");
  expect(await nameOf([], {}, { source, name: "" })).toBe("llama");
});

test("recipes that differ in any option download to different folders, however long", async () => {
  const before = Array(4).fill({ method: "evo-esap", sparsity: 0.125 });
  const overrides = (bits) => ({ overrides: [{ pattern: "lm_head", bits }] });
  const endings = [{}, { symmetric: false }, { widths: [3, 4] }, overrides(6), overrides(8)];
  const folders = [];
  for (const stages of [[], before]) {
    for (const ending of endings) {
      const name = await nameOf([...stages, { method: "quantize", ...ending }]);
      folders.push(archiveName({ name }));
    }
  }
  expect(new Set(folders).size).toBe(2 * endings.length);
});
