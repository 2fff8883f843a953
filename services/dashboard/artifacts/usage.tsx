/** How each kind of artifact is pulled, loaded and named in a recipe. */
import type { ReactNode } from "react";
import type { Artifact, Job } from "../../api";
import { whyWithheld } from "../../api/acceptance";
import { archiveName } from "../../api/archive-name";
import {
  exportSnippets,
  type Finished,
  hasLoader,
  memberSnippet,
  modelSnippets,
  shellWord,
  type Snippet,
} from "../../compression/recipe/loading";
import { useStack } from "../data/queries";
import { CodeBlock } from "../parts/code-block";
import { formatOf, isMember } from "./contents";
import { Withheld } from "./failure";

type Block = Pick<Snippet, "label" | "code">;

const asModel = (source: string): string => `model: ${source}`;
const asAdapter = (source: string): string =>
  `stages:\n  - method: lora-quant\n    adapter: ${source}`;

/** By kind, or by an export's format. The other formats are for their runtimes alone. */
const RECIPE_USES: Partial<Record<string, (source: string) => string>> = {
  model: asModel,
  checkpoint: asModel,
  transformers: asModel,
  adapter: asAdapter,
  peft: asAdapter,
  dataset: (source) => `data:\n  calibration: ${source}`,
  mask: (source) => `stages:\n  - method: evo-esap\n    mask: ${source}`,
};

function finished(job?: Job): Finished | undefined {
  return job?.report ? { recipe: job.recipe, report: job.report } : undefined;
}

function loadingBlocks(artifact: Artifact, job?: Job): Block[] {
  const [folder, format, { files }] = [archiveName(artifact), formatOf(artifact), artifact];
  const pull = `espalier pull ${shellWord(artifact.id)} --out ${shellWord(folder)}`;
  const blocks = [{ label: "Pull it, or unzip the download", code: pull }];
  if (format) return [...blocks, ...exportSnippets(format, folder, finished(job))];
  return files.some(({ path }) => path === "config.json")
    ? [...blocks, ...modelSnippets(folder, hasLoader(files), finished(job))]
    : blocks;
}

/** Shell commands stand together, beside the longer Python. */
function Blocks({ blocks }: { blocks: readonly (Block & Partial<Snippet>)[] }): ReactNode {
  const sides = [false, true].map((isPython) =>
    blocks.filter(({ language }) => (language === "python") === isPython),
  );
  return (
    <div className="halves">
      {sides.map(
        (side, at) =>
          side.length > 0 && (
            <div key={at} className="column">
              {side.map(({ label, code }) => (
                <CodeBlock key={label} label={label} text={code} />
              ))}
            </div>
          ),
      )}
    </div>
  );
}

function StackUsage({ artifact }: { artifact: Artifact }): ReactNode {
  const members = useStack(artifact.id).data?.members.slice(0, 1) ?? [];
  const loading = members.map(({ name }) => memberSnippet(archiveName(artifact), name));
  return <Blocks blocks={[...loadingBlocks(artifact), ...loading]} />;
}

/** `job` is the job that made the artifact, if that is known. */
export function Usage({ artifact, job }: { artifact: Artifact; job?: Job }): ReactNode {
  if (whyWithheld(artifact)) return <Withheld artifact={artifact} />;
  if (artifact.kind === "delta-stack") return <StackUsage artifact={artifact} />;
  const use = RECIPE_USES[formatOf(artifact) ?? artifact.kind]?.(`artifact:${artifact.id}`);
  const inRecipe = use && !isMember(artifact) ? [{ label: "Name it in a recipe", code: use }] : [];
  return <Blocks blocks={[...loadingBlocks(artifact, job), ...inRecipe]} />;
}
