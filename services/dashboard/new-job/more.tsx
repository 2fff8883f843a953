import { useState, type ReactNode } from "react";

interface Props {
  label: string;
  startsOpen: boolean;
  holdsError: boolean;
  children: ReactNode;
}

/** Fields that are folded away. An error opens it, and only the user closes it. */
export function More({ label, startsOpen, holdsError, children }: Props): ReactNode {
  const [isOpen, setOpen] = useState(startsOpen || holdsError);
  const [heldError, setHeldError] = useState(holdsError);
  if (holdsError !== heldError) {
    setHeldError(holdsError);
    setOpen(isOpen || holdsError);
  }
  return (
    <details open={isOpen} onToggle={({ currentTarget }) => setOpen(currentTarget.open)}>
      <summary>{label}</summary>
      {children}
    </details>
  );
}
