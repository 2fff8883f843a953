import { chmodSync, cpSync, mkdtempSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { configText, parseConfig } from "../../services/compression/families/config-text";

/** Made by the global set-up. */
export const fixtures = () => process.env.ESPALIER_TEST_FOLDER;
export const tinyModel = (name) => join(fixtures(), "models", name);
export const calibrationText = () => join(fixtures(), "calibration.txt");
export const heldOutText = () => join(fixtures(), "held-out.txt");
export const newFolder = () => mkdtempSync(join(fixtures(), "case-"));
export const readJson = (...path) => JSON.parse(readFileSync(join(...path), "utf8"));

export function fileWith(name, content) {
  const path = join(newFolder(), name);
  writeFileSync(path, content);
  return path;
}

/** Flips a bit of a file's last byte. */
export function damage(path) {
  const bytes = readFileSync(path);
  bytes[bytes.length - 1] ^= 1;
  chmodSync(path, 0o644);
  writeFileSync(path, bytes);
}

export const jsonLines = (records) => records.map((one) => `${JSON.stringify(one)}\n`).join("");

/** A copy of a tiny model, with some fields of its config replaced. */
export function copyOfModel(name, config = {}) {
  const folder = newFolder();
  cpSync(tinyModel(name), folder, { recursive: true });
  const path = join(folder, "config.json");
  writeFileSync(path, configText({ ...parseConfig(readFileSync(path, "utf8"), path), ...config }));
  return folder;
}
