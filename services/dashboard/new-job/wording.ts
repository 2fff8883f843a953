import { DATA_ROLES, type DataRole } from "../../compression/data/roles";
import type { Draft } from "./draft";

export const DATA_LABELS: Record<DataRole, string> = {
  calibration: "Calibration text",
  search: "Search text",
  training: "Training text",
  evaluation: "Evaluation text",
};

const STAGE_PATH = /\bstages\[(\d+)\](?:\.(\w+))?/g;
const DATA_PATH = new RegExp(`\\bdata\\.(${DATA_ROLES.join("|")})\\b(?:\\.(\\w+))?`, "g");

const within = (place: string, part?: string): string => (part ? `${part} of ${place}` : place);

/** The gateway points into the recipe, as in `stages[0].bits`. The form counts stages from 1. */
export function inFormWords(message: string, { stages }: Pick<Draft, "stages">): string {
  return message
    .replace(STAGE_PATH, (_, index: string, option?: string) => {
      const method = stages.at(Number(index))?.method;
      return within(`stage ${Number(index) + 1}${method ? ` (${method})` : ""}`, option);
    })
    .replace(DATA_PATH, (_, role: DataRole, field?: string) =>
      within(`the ${DATA_LABELS[role].toLowerCase()}`, field),
    );
}
