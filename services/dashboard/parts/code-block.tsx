import { useEffect, useRef, useState, type ReactNode } from "react";

const SAID_MS = 2500;

export function CodeBlock({ label, text }: { label: string; text: string }): ReactNode {
  const code = useRef<HTMLPreElement>(null);
  const [outcome, setOutcome] = useState("");
  useEffect(() => {
    const timer = setTimeout(() => setOutcome(""), SAID_MS);
    return () => clearTimeout(timer);
  }, [outcome]);

  async function copy(): Promise<void> {
    try {
      await navigator.clipboard.writeText(text);
      setOutcome("Copied");
    } catch {
      // A page on plain HTTP has no clipboard.
      if (code.current) getSelection()?.selectAllChildren(code.current);
      setOutcome("Selected: now copy it");
    }
  }

  return (
    <div className="code">
      <div className="code-heading">
        <span>{label}</span>
        <span role="status">{outcome}</span>
        <button type="button" aria-label={`Copy: ${label}`} onClick={() => void copy()}>
          Copy
        </button>
      </div>
      <pre ref={code} role="group" aria-label={label} tabIndex={0}>
        {text}
      </pre>
    </div>
  );
}
