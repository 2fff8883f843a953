import { rmSync } from "node:fs";
import { fixtures } from "./fixtures";

export default async function tearDown() {
  const { sidecar, up } = globalThis.shared;
  up.child.kill("SIGTERM");
  await Promise.all([up.finished, sidecar.stop()]);
  rmSync(fixtures(), { recursive: true, force: true });
}
