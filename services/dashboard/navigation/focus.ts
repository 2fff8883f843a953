/** Keeps the keyboard's focus on the page when the control that has it is removed or disabled. */
import { useEffect, type RefObject } from "react";

const CONTROLS = "a[href], button, input, select, textarea, summary, [tabindex='0']";

function isUsable(element: Element): boolean {
  return element.isConnected && !element.matches(":disabled") && element.checkVisibility();
}

/** The control after a place, or else the one before it, in the smallest part that has one. */
function neighbourOf(place: Range, root: HTMLElement): HTMLElement {
  for (let part: Node | null = place.startContainer; root.contains(part); part = part.parentNode) {
    if (!(part instanceof Element)) break;
    const controls = [...part.querySelectorAll<HTMLElement>(CONTROLS)].filter(isUsable);
    const found = controls.find((one) => place.comparePoint(one, 0) >= 0) ?? controls.at(-1);
    if (found) return found;
  }
  return root;
}

function keepFocusIn(root: HTMLElement, signal: AbortSignal): void {
  let held: Element | undefined;
  let isByKeyboard = false;
  // The browser moves a range to the parent of whatever is removed around it.
  const place = new Range();

  function settle(): void {
    if (!held) return;
    const { activeElement: active, body } = document;
    if (isUsable(held) || (active !== held && active !== body)) {
      if (active !== held) held = undefined;
      return;
    }
    held = undefined;
    const neighbour = neighbourOf(place, root);
    neighbour.focus({ preventScroll: true });
    // A reader who has scrolled elsewhere by other means is left there.
    if (isByKeyboard) neighbour.scrollIntoView({ block: "nearest" });
  }

  function hold({ target }: FocusEvent): void {
    held = target === root ? undefined : (target as Element);
    if (held) place.selectNode(held);
  }

  const changes = new MutationObserver(settle);
  changes.observe(root, { subtree: true, childList: true, attributeFilter: ["disabled"] });
  signal.addEventListener("abort", () => changes.disconnect());
  root.addEventListener("focusin", hold, { signal });
  root.addEventListener("focusout", () => setTimeout(settle), { signal });
  for (const type of ["keydown", "pointerdown", "wheel"]) {
    addEventListener(type, () => (isByKeyboard = type === "keydown"), { signal, passive: true });
  }
}

export function useKeptFocus(root: RefObject<HTMLElement | null>): void {
  useEffect(() => {
    const unmounted = new AbortController();
    if (root.current) keepFocusIn(root.current, unmounted.signal);
    return () => unmounted.abort();
  }, [root]);
}
