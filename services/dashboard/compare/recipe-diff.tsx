import { diffLines } from "diff";
import type { ReactNode } from "react";
import { stringify } from "yaml";
import type { Recipe } from "../../api";

export function RecipeDiff({ before, after }: { before: Recipe; after: Recipe }): ReactNode {
  const changes = diffLines(stringify(before), stringify(after));
  if (changes.length === 1) return <p className="quiet">The two recipes are the same.</p>;
  return (
    <pre className="diff" role="group" aria-label="The two recipes' differences" tabIndex={0}>
      {changes.map(({ value, added, removed }, index) => {
        const signed = (sign: string): string => value.replace(/^(?=.)/gm, `${sign} `);
        if (added) return <ins key={index}>{signed("+")}</ins>;
        if (removed) return <del key={index}>{signed("−")}</del>;
        return <span key={index}>{signed(" ")}</span>;
      })}
    </pre>
  );
}
