import type { ReactNode } from "react";
import { Notice } from "../parts/states";

/** A refusal that belongs to no one control. The form can move the focus to it. */
export function Mistake({ children }: { children: ReactNode }): ReactNode {
  return (
    <div className="mistake" tabIndex={-1}>
      <Notice tone="error">{children}</Notice>
    </div>
  );
}
