/** Runs the scripts beside this file in a fresh process, with only what a user would install. */
import { execFile } from "node:child_process";
import { join } from "node:path";
import { promisify } from "node:util";
import { fileWith, newFolder, readJson } from "./fixtures";

export async function asUser(command, requests, settings = {}) {
  const home = newFolder();
  const files = [fileWith("requests.json", JSON.stringify(requests)), join(home, "answers.json")];
  const env = {
    ...process.env,
    HF_HOME: home,
    HF_HUB_OFFLINE: "1",
    TQDM_DISABLE: "1",
    ...settings,
  };
  await promisify(execFile)(command[0], [...command.slice(1), ...files], { env });
  return readJson(files[1]);
}

export const userScript = (name, python = process.env.ESPALIER_TEST_USER_PYTHON) => [
  python,
  "-I",
  join(__dirname, name),
];

/** Tiny models keep one core busy, so the requests go to two processes, in turns. */
export async function askInParallel(command, requests) {
  const shares = [0, 1].map((share) => requests.filter((_, at) => at % 2 === share));
  const answers = await Promise.all(
    shares.map((share) => asUser(command, share, { OMP_NUM_THREADS: "1" })),
  );
  return requests.map((_, at) => answers[at % 2][Math.floor(at / 2)]);
}

export const loadAsUser = (requests) => askInParallel(userScript("load_as_user.py"), requests);
