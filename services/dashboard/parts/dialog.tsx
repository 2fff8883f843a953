import { useEffect, useRef, type ReactNode } from "react";

interface DialogProps {
  label: string;
  onClose: () => void;
  children: ReactNode;
}

/** Any button in the dialog closes it, and the browser then gives the focus back. */
export function Dialog({ label, onClose, children }: DialogProps): ReactNode {
  const dialog = useRef<HTMLDialogElement>(null);
  useEffect(() => dialog.current?.showModal(), []);
  return (
    <dialog
      ref={dialog}
      aria-label={label}
      onClose={onClose}
      onClick={({ target }) => (target as Element).closest("button") && dialog.current?.close()}
    >
      <div className="column">{children}</div>
    </dialog>
  );
}

export interface Confirmation {
  question: ReactNode;
  /** The words on the button that agrees. */
  yes: string;
}

interface QuestionProps extends Confirmation {
  onYes: () => void;
  onClose: () => void;
}

/** Asks before something that cannot be undone. */
export function Question({ question, yes, onYes, onClose }: QuestionProps): ReactNode {
  return (
    <Dialog label={yes} onClose={onClose}>
      <p>{question}</p>
      <div className="actions">
        <button type="button">Keep it</button>
        <button type="button" className="danger" onClick={onYes}>
          {yes}
        </button>
      </div>
    </Dialog>
  );
}
