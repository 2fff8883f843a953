/** The client, as a program that depends on the packed package meets it. */
import { execFileSync, spawnSync } from "node:child_process";
import { mkdirSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { newFolder } from "../support/fixtures";
import { gateway, uploaded } from "../support/platform";
import { tinyRecipe } from "../support/recipes";
import { fromRoot } from "../support/paths";
import { usePlatform } from "../support/platform";

usePlatform();

const ROOT = fromRoot();
const PROGRAM = `
import { ApiError, Client, JobHistory, type Job, type NewRecipe } from "espalier";

export async function main(url: string, key: string, recipe: NewRecipe): Promise<void> {
  const client = new Client(url, key);
  const job: Job = await client.submit(recipe);
  const history = new JobHistory(job);
  for await (const event of client.events(job.id)) history.add(event);
  const ratio: number | undefined = (await client.job(job.id)).report?.result.ratio;
  // @ts-expect-error A recipe needs its model.
  const refusal = await client.plan({}).catch((error: unknown) => error);
  console.log(history.status, typeof ratio, refusal instanceof ApiError && refusal.problem.status);
}
`;

test("it type-checks, and runs a job, by import and by require", async () => {
  // The programs below block this process, in which idle connections then go stale.
  const given = [
    gateway.ESPALIER_URL,
    gateway.ESPALIER_TOKEN,
    await uploaded(tinyRecipe("gpt2", [])),
  ];
  const folder = newFolder();
  const run = (program, ...args) => execFileSync(program, args, { cwd: folder, encoding: "utf8" });
  const installed = join(folder, "node_modules/espalier");
  mkdirSync(installed, { recursive: true });
  const tarball = run("npm", "pack", "--silent", ROOT).trim();
  run("tar", "-xzf", tarball, "-C", installed, "--strip-components=1");
  symlinkSync(join(ROOT, "node_modules"), join(installed, "node_modules"));

  for (const name of ["a.mts", "a.cts"]) writeFileSync(join(folder, name), PROGRAM);
  const flags = ["--strict", "--module", "nodenext", "--target", "es2022", "a.mts", "a.cts"];
  const checked = spawnSync(join(ROOT, "node_modules/.bin/tsc"), flags, {
    cwd: folder,
    encoding: "utf8",
  });
  expect(checked).toMatchObject({ status: 0, stdout: "" });

  for (const name of ["./a.mjs", "./a.cjs"]) {
    const script = `import("${name}").then(({ main }) => main(...${JSON.stringify(given)}))`;
    expect(run("node", "-e", script)).toBe("succeeded number 400\n");
  }
});
