/** What is made of the driver's answers. A script stands in for nvidia-smi. */
import { writeFileSync } from "node:fs";
import { delimiter, join } from "node:path";
import { workerSettings } from "../../services/cli/embedded/worker-settings";
import { torchBuildOptions } from "../../services/platform/install/python";
import { newFolder } from "../support/fixtures";

function withDriver(cuda, settings = {}) {
  const folder = newFolder();
  const script = `#!/bin/sh
if [ "$1" = --query ]; then echo "CUDA Version          : ${cuda}"; else printf 'GPU-%s\\n' a b c d; fi`;
  writeFileSync(join(folder, "nvidia-smi"), script, { mode: 0o755 });
  const own = { ...process.env, CUDA_VISIBLE_DEVICES: undefined };
  jest.replaceProperty(process, "env", {
    ...own,
    PATH: folder + delimiter + own.PATH,
    ...settings,
  });
}
afterEach(() => jest.restoreAllMocks());

test.each([
  [{}, ["GPU-a", "GPU-b", "GPU-c", "GPU-d"]],
  [{ ESPALIER_RANKS: "2" }, ["GPU-a,GPU-b", "GPU-c,GPU-d"]],
  [{ CUDA_VISIBLE_DEVICES: "3,1" }, ["3", "1"]],
  [{ CUDA_VISIBLE_DEVICES: "" }, [undefined]],
])("with %j, the workers get the GPUs %j", async (settings, gpus) => {
  withDriver("13.0", settings);
  expect((await workerSettings()).map((one) => one.CUDA_VISIBLE_DEVICES)).toEqual(gpus);
});

test("two workers never share a GPU", async () => {
  withDriver("13.0", { ESPALIER_RANKS: "2" });
  await expect(workerSettings(3)).rejects.toThrow(/makes 6, and there are 4\. Run fewer workers/);
});

test.each([
  ["12.4", ["--index-url", "https://download.pytorch.org/whl/cu126"]],
  ["13.1", []],
])("a driver for CUDA %s gets a PyTorch that it can run", async (cuda, options) => {
  withDriver(cuda);
  expect(await torchBuildOptions()).toEqual(options);
});
