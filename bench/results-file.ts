/** A JSON file of figures by model, from which a long benchmark resumes. */
import { existsSync } from "node:fs";
import { readFile } from "node:fs/promises";

export async function readResults<Figures>(path: string): Promise<Record<string, Figures>> {
  if (!existsSync(path)) return {};
  return JSON.parse(await readFile(path, "utf8")) as Record<string, Figures>;
}
