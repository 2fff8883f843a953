import { useLayoutEffect, useRef, useState, type ReactNode, type UIEvent } from "react";
import type { LogLine } from "../../api";
import { formatCount } from "../../compression/quantities";
import { Panel } from "../parts/page";
import { Time } from "../parts/time";

const LATEST_LINES = 500;
const NEAR_END_PIXELS = 24;

/** Keeps to its end, unless the reader has scrolled away from there. */
export function Log({ lines }: { lines: readonly LogLine[] }): ReactNode {
  const [showsAll, setShowsAll] = useState(false);
  const box = useRef<HTMLDivElement>(null);
  const isAtEnd = useRef(true);
  const first = showsAll ? 0 : Math.max(0, lines.length - LATEST_LINES);

  useLayoutEffect(() => {
    if (isAtEnd.current) box.current?.scrollTo(0, box.current.scrollHeight);
  }, [lines.length]);

  function onScroll({ currentTarget }: UIEvent): void {
    const { scrollHeight, scrollTop, clientHeight } = currentTarget;
    isAtEnd.current = scrollHeight - scrollTop - clientHeight < NEAR_END_PIXELS;
  }

  const showAll = (
    <button onClick={() => setShowsAll(true)}>Show all {formatCount(lines.length)} lines</button>
  );
  return (
    <Panel title="Log" actions={first > 0 && showAll}>
      <div
        ref={box}
        className="log"
        role="group"
        aria-label="Lines"
        tabIndex={0}
        onScroll={onScroll}
      >
        {lines.slice(first).map(({ time, level, message }, index) => (
          <p key={first + index} className={level}>
            <Time at={time} isClock />
            <span>{level === "info" ? message : `${level}: ${message}`}</span>
          </p>
        ))}
      </div>
    </Panel>
  );
}
