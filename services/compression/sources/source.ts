import { InputError } from "../errors";

/** What a recipe expects a source to hold. */
export type SourceKind = "model" | "dataset" | "mask" | "adapter";

export type Source =
  | { scheme: "hf"; repository: string; revision: string }
  | { scheme: "artifact"; id: string }
  | { scheme: "path"; path: string };

const HUB_NAME = /^hf:(?<repository>\w[\w.-]*\/\w[\w.-]*)(@(?<revision>\w[\w./-]*))?$/;

export function parseSource(text: string): Source {
  if (text.startsWith("hf:")) {
    const parts = HUB_NAME.exec(text)?.groups;
    if (!parts || text.includes("..")) {
      throw new InputError(`"${text}" is not a hub name. Write hf:OWNER/NAME[@REVISION].`);
    }
    return { scheme: "hf", repository: parts.repository, revision: parts.revision || "main" };
  }
  if (text.startsWith("artifact:")) {
    const id = text.slice("artifact:".length);
    if (!/^\w+$/.test(id)) {
      throw new InputError(`"${text}" is not an artifact. Write artifact:ID, as push prints it.`);
    }
    return { scheme: "artifact", id };
  }
  return { scheme: "path", path: text };
}
