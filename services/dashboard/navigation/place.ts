/** Opens a new page at its top, and returns to where an earlier page was left. */
import { useLayoutEffect, useRef, type RefObject } from "react";
import { NavigationType, useLocation, useNavigationType } from "react-router";

/** A page's data may come after the page, so its place is looked for this long. */
const LOOKING_MS = 10_000;
const LINKS = "main a[href^='#']";

interface Place {
  scrollY: number;
  /** The link in use, and its height on the screen. It marks a row that newer ones have moved. */
  link?: { href: string; top: number };
}

/** The place is kept in the history's entry, which outlasts a reload. */
function remember(used: Element | null): void {
  const link = used?.closest<HTMLAnchorElement>(LINKS);
  const place: Place = { scrollY };
  if (link) place.link = { href: link.href, top: link.getBoundingClientRect().top };
  history.replaceState({ ...history.state, place }, "");
}

/** Gives false while the page lacks the content to get there. */
function goTo({ scrollY: wanted, link }: Place, main: HTMLElement): boolean {
  const links = [...document.querySelectorAll<HTMLAnchorElement>(LINKS)];
  const distanceOf = (one: Element): number =>
    Math.abs(one.getBoundingClientRect().top + scrollY - wanted - (link?.top ?? 0));
  const [found] = links
    .filter(({ href }) => href === link?.href)
    .sort((a, b) => distanceOf(a) - distanceOf(b));
  if (link && found) {
    scrollBy(0, found.getBoundingClientRect().top - link.top);
    found.focus({ preventScroll: true });
    return true;
  }
  scrollTo(0, wanted);
  return Math.abs(scrollY - wanted) < 1 && !main.querySelector(".loading");
}

/** Calls `onEnd` once the place is reached, or the user has taken over. */
function returnTo(place: Place, main: HTMLElement, left: AbortSignal, onEnd: () => void): void {
  if (goTo(place, main)) return onEnd();
  const ended = new AbortController();
  const { signal } = ended;
  const changes = new MutationObserver(() => goTo(place, main) && ended.abort());
  changes.observe(main, { subtree: true, childList: true });
  const timer = setTimeout(() => ended.abort(), LOOKING_MS);
  for (const type of ["keydown", "pointerdown", "wheel"]) {
    addEventListener(type, () => ended.abort(), { signal, passive: true });
  }
  left.addEventListener("abort", () => ended.abort());
  signal.addEventListener("abort", () => {
    changes.disconnect();
    clearTimeout(timer);
    onEnd();
  });
}

export function usePlace(main: RefObject<HTMLElement | null>): void {
  const location = useLocation();
  const type = useNavigationType();
  const shown = useRef(location.pathname);

  useLayoutEffect(() => {
    history.scrollRestoration = "manual";
    if (shown.current !== location.pathname) {
      shown.current = location.pathname;
      // As after a page load, reading and tabbing go on from the top of the new page.
      main.current?.focus({ preventScroll: true });
      scrollTo(0, 0);
    }

    const left = new AbortController();
    const { signal } = left;
    function startRemembering(): void {
      addEventListener("scrollend", () => remember(document.activeElement), { signal });
      const onClick = ({ target }: Event): void => remember(target as Element);
      addEventListener("click", onClick, { signal, capture: true });
    }
    const { place } = (history.state ?? {}) as { place?: Place };
    if (place && main.current && type === NavigationType.Pop) {
      returnTo(place, main.current, signal, startRemembering);
    } else {
      startRemembering();
    }
    return () => left.abort();
  }, [location, type, main]);
}
