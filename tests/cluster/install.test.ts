import { join } from "node:path";
import { runCommand } from "../../services/platform/runtime/command";
import { tinyModel } from "../support/fixtures";

// `npm run test:install` tries the other two as well.
test.each(["tarball-scripts-on", "git-scripts-off"])("%s installs and works", async (way) => {
  const args = [
    "bin/launch.js",
    "scripts/check-install.ts",
    "--model",
    tinyModel("gpt2"),
    "--ways",
    way,
  ];
  const printed = await runCommand(process.execPath, args, { cwd: join(__dirname, "../..") });
  expect(printed).toContain(`${way}: installs, runs a job, and serves the dashboard`);
});
