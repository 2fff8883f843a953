import type { ReactNode } from "react";

export interface Tile {
  label: string;
  value: string;
  detail?: string;
}

/** The few figures that matter most. */
export function Tiles({ tiles }: { tiles: readonly Tile[] }): ReactNode {
  return (
    <dl className="tiles">
      {tiles.map(({ label, value, detail }) => (
        <div key={label}>
          <dt>{label}</dt>
          <dd className="figure">{value}</dd>
          {detail && <dd className="quiet">{detail}</dd>}
        </div>
      ))}
    </dl>
  );
}
