import { useMutation, useQueryClient } from "@tanstack/react-query";
import { useState, type MouseEvent, type ReactNode } from "react";
import { Dialog, Question, type Confirmation } from "./dialog";
import { Notice } from "./states";

interface Props {
  label: string;
  /** An action that cannot be undone asks first. */
  confirm?: Confirmation;
  run: () => Promise<unknown>;
}

/** Changes something on the gateway, and then renews what the page shows. */
export function ActionButton({ label, confirm, run }: Props): ReactNode {
  const queries = useQueryClient();
  const [isAsking, setAsking] = useState(false);
  const { mutate, reset, isPending, error } = useMutation({
    mutationFn: run,
    onSuccess: () => void queries.invalidateQueries(),
  });

  function onClick({ detail: clicks }: MouseEvent): void {
    // The second click of a double-click may fall on a button that the first one brought there.
    if (isPending || clicks > 1) return;
    if (confirm) setAsking(true);
    else mutate();
  }
  return (
    <>
      {/* A button that is `disabled` would lose the focus. */}
      <button aria-disabled={isPending} onClick={onClick}>
        {label}
      </button>
      {isAsking && confirm && (
        <Question {...confirm} onYes={() => mutate()} onClose={() => setAsking(false)} />
      )}
      {error && (
        <Dialog label={`${label} failed`} onClose={reset}>
          <Notice tone="error">{error.message}</Notice>
          <div className="actions">
            <button>Close</button>
          </div>
        </Dialog>
      )}
    </>
  );
}
