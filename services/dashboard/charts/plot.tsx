import { plot } from "@observablehq/plot";
import { useLayoutEffect, useRef, useState, type CSSProperties, type ReactNode } from "react";
import type { Drawing, LegendItem } from "./drawing";

function Legend({ items }: { items: readonly LegendItem[] }): ReactNode {
  return (
    <ul className="legend">
      {items.map(({ label, colour, shape }) => (
        <li key={label}>
          <span className={`swatch ${shape}`} style={{ color: colour } as CSSProperties} />
          {label}
        </li>
      ))}
    </ul>
  );
}

/** Plot labels its groups for screen readers, which ARIA forbids on elements with no role. */
function asOneImage(svg: Element): Element {
  for (const group of svg.querySelectorAll("g[aria-label]")) {
    group.setAttribute("data-mark", group.getAttribute("aria-label") ?? "");
    group.removeAttribute("aria-label");
  }
  return svg;
}

export function Plot({ label, drawing }: { label: string; drawing: Drawing }): ReactNode {
  const frame = useRef<HTMLDivElement>(null);
  const [width, setWidth] = useState(0);

  useLayoutEffect(() => {
    const observer = new ResizeObserver(([{ contentRect }]) => setWidth(contentRect.width));
    if (frame.current) observer.observe(frame.current);
    return () => observer.disconnect();
  }, []);

  useLayoutEffect(() => {
    if (width > 0)
      frame.current?.replaceChildren(asOneImage(plot({ width, ...drawing.at(width) })));
  }, [drawing, width]);

  return (
    <>
      <div ref={frame} className="plot" role="img" aria-label={label} />
      <Legend items={drawing.legend} />
    </>
  );
}
