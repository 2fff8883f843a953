import type { ReactNode } from "react";
import type { Artifact } from "../../api";
import { archiveName } from "../../api/archive-name";
import { loadingSnippet } from "../../compression/evaluate/summary";
import { sum } from "../../compression/numbers";
import { formatBytes } from "../../compression/quantities";
import { useArtifact } from "../data/queries";
import { CodeBlock } from "../parts/code-block";

export function sizeOf({ files }: Artifact): string {
  return formatBytes(sum(files.map(({ bytes }) => bytes)));
}

export function Download({ artifact }: { artifact: Artifact }): ReactNode {
  return (
    <a className="button primary" href={artifact.archiveUrl} download>
      Download ({sizeOf(artifact)})
    </a>
  );
}

export function DownloadById({ id }: { id: string }): ReactNode {
  const { data } = useArtifact(id);
  return data && <Download artifact={data} />;
}

const RECIPE_USES: Partial<Record<string, (source: string) => string>> = {
  dataset: (source) => `data:\n  calibration: ${source}`,
  mask: (source) => `stages:\n  - method: evo-esap\n    mask: ${source}`,
};

export function LoadingSnippets({ artifact }: { artifact: Artifact }): ReactNode {
  const { id, kind, files } = artifact;
  const folder = archiveName(artifact);
  const source = `artifact:${id}`;
  const isModel = kind === "model" || kind === "checkpoint";
  const needsLoader = files.some(({ path }) => path.endsWith(".py"));
  const use = isModel ? `model: ${source}` : (RECIPE_USES[kind]?.(source) ?? source);
  return (
    <div className="halves">
      <div className="stack">
        <CodeBlock
          label="Pull it, or unzip the download"
          text={`espalier pull ${id} --out ${folder}`}
        />
        <CodeBlock label="Name it in a recipe" text={use} />
      </div>
      {isModel && (
        <CodeBlock label="Load it in Python" text={loadingSnippet(folder, needsLoader)} />
      )}
    </div>
  );
}
