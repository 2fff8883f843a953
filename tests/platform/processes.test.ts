import { readFileSync } from "node:fs";
import { join } from "node:path";
import { runCommand } from "../../services/platform/command";
import { SidecarProcess } from "../../services/platform/sidecar-process";
import { newFolder } from "../support/fixtures";

test("a command's lines arrive whole, and its failure shows its output", async () => {
  const lines = [];
  const script = "printf Col; sleep 0.1; echo lecting; echo broken >&2; exit 3";
  const running = runCommand("sh", ["-c", script], { onLine: (line) => lines.push(line) });
  await expect(running).rejects.toThrow(/exit code 3.*\nCollecting\nbroken$/);
  expect(lines).toEqual(["Collecting", "broken"]);
});

test("a sidecar inherits the settings of its libraries, and no secret", async () => {
  const secrets = ["AWS_SECRET_ACCESS_KEY", "HUGGING_FACE_HUB_TOKEN", "HF_TOKEN", "NVIDIA_API_KEY"];
  jest.replaceProperty(process, "env", {
    ...process.env,
    ...Object.fromEntries(secrets.map((name) => [name, "a-secret"])),
    OMP_NUM_THREADS: "1",
    CUDA_VISIBLE_DEVICES: "",
  });
  const sidecar = await SidecarProcess.start(join(newFolder(), "sidecar"));
  try {
    const variables = readFileSync(`/proc/${sidecar.pid}/environ`, "utf8").split("\0");
    expect(variables).toEqual(
      expect.arrayContaining([
        "OMP_NUM_THREADS=1",
        "CUDA_VISIBLE_DEVICES=",
        "TORCH_DISABLE_NATIVE_JIT=1",
      ]),
    );
    expect(variables.filter((variable) => variable.includes("a-secret"))).toEqual([]);
  } finally {
    await sidecar.stop();
  }
});
