import fc from "fast-check";
import { METHODS } from "../../../services/compression/recipe/methods";
import { parseRecipe } from "../../../services/compression/recipe/parse";
import { parseSize } from "../../../services/compression/parse-size";
import { formatBytes } from "../../../services/compression/quantities";

const stageOf = async (text) => (await parseRecipe(Buffer.from(text))).stages[0];
const inYaml = (method, size) => `model: hf:a/b\nstages:\n- method: ${method}\n  maxBytes: ${size}`;
const inJson = (method, maxBytes) =>
  JSON.stringify({ model: "hf:a/b", stages: [{ method, maxBytes }] });

test.each([
  ["3 MB", 3e6],
  ["3mb", 3e6],
  ["2.01\u00a0GB", 2.01e9],
  [".5 T", 5e11],
  ["512 KiB", 2 ** 19],
  ["600 bytes", 600],
  ["1234", 1234],
])("a recipe's size %j is stored as %d", async (size, bytes) => {
  for (const method of ["auto", "quantize"]) {
    expect((await stageOf(inYaml(method, size))).maxBytes).toBe(bytes);
    expect((await stageOf(inJson(method, size))).maxBytes).toBe(bytes);
  }
});

test.each([
  "",
  "MB",
  "3 MB 2",
  "3,5 MB",
  "3 Mbit",
  "-3 MB",
  "0 GB",
  "1.5",
  1.5,
  0,
  true,
  "99999 TB",
])("%j is refused as a size", async (size) => {
  await expect(stageOf(inJson("auto", size))).rejects.toThrow(
    /^stages\[0\]\.maxBytes: Must be a size, such as 3 MB/,
  );
});

test("every option that is named for bytes takes units", () => {
  const sizes = METHODS.flatMap(({ options }) => Object.entries(options.properties)).filter(
    ([name]) => /bytes$/i.test(name),
  );
  expect(sizes.length).toBeGreaterThan(1);
  for (const [, schema] of sizes) expect(schema["x-size"]).toBe(true);
});

test("a size that Espalier prints is read back, to within its rounding", () => {
  const readsBack = (bytes) => Math.abs(parseSize(formatBytes(bytes)) / bytes - 1) <= 0.05;
  fc.assert(fc.property(fc.integer({ min: 1, max: 1e13 }), readsBack), { seed: 1 });
});
