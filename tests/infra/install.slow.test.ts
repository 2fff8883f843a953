import { runCommand } from "../../services/platform/command";
import { tinyModel } from "../support/models";
import { fromRoot } from "../support/paths";

// `npm run test:install` tries the other three ways as well.
test("the package installs from git with scripts off, and works", async () => {
  const way = "git-scripts-off";
  const args = [
    "bin/launch.js",
    "scripts/check-install.ts",
    "--model",
    tinyModel("gpt2"),
    "--ways",
    way,
  ];
  const printed = await runCommand(process.execPath, args, { cwd: fromRoot() });
  expect(printed).toContain(`${way}: installs, runs a job, and serves the dashboard`);
});
