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

export const loadAsUser = (requests) => asUser(userScript("load_as_user.py"), requests);
