import type { ReactNode } from "react";

export interface Tile {
  label: string;
  value: string;
  detail?: string;
  /** What the figure measures, and which way is better. */
  meaning?: string;
}

/** The few figures that matter most. */
export function Tiles({ tiles }: { tiles: readonly Tile[] }): ReactNode {
  return (
    <dl className="tiles">
      {tiles.map(({ label, value, detail, meaning }) => (
        <div key={label}>
          <dt>{label}</dt>
          <dd className="figure">{value}</dd>
          {detail && <dd className="quiet">{detail}</dd>}
          {meaning && <dd className="quiet meaning">{meaning}</dd>}
        </div>
      ))}
    </dl>
  );
}
