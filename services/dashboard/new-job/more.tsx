import { useState, type ReactNode } from "react";

interface Props {
  label: string;
  /** While it holds an error, or a value that was chosen. */
  needsShowing: boolean;
  children: ReactNode;
}

/** Fields that are folded away. It opens by itself, but only the user closes it. */
export function More({ label, needsShowing, children }: Props): ReactNode {
  const [isOpen, setOpen] = useState(needsShowing);
  const [needed, setNeeded] = useState(needsShowing);
  if (needsShowing !== needed) {
    setNeeded(needsShowing);
    setOpen(isOpen || needsShowing);
  }
  return (
    <details open={isOpen} onToggle={({ currentTarget }) => setOpen(currentTarget.open)}>
      <summary>{label}</summary>
      {children}
    </details>
  );
}
