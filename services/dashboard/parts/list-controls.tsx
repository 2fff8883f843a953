/** A list's search, filters and pages, all of which are kept in the page's address. */
import { useRef, type ReactNode } from "react";
import type { Page } from "../../api";
import { formatCount } from "../../compression/quantities";
import { useFilters } from "../data/filters";
import { useSettled } from "../data/timers";

const TYPING_MS = 200;
const MAX_SEARCH_CHARACTERS = 255;

/** What to ask the gateway for. */
export function useSearch(): string {
  const [{ search = "" }] = useFilters();
  return useSettled(search.replace(/\p{Cc}/gu, " ").trim(), TYPING_MS);
}

interface Props {
  /** What is listed, in the plural. */
  things: string;
  filter: string;
  values: readonly string[];
}

export function ListControls({ things, filter, values }: Props): ReactNode {
  const [filters, setFilters] = useFilters();
  return (
    <div className="list-controls">
      <input
        type="search"
        aria-label={`Search ${things}`}
        placeholder="Search by name, model, method or id"
        maxLength={MAX_SEARCH_CHARACTERS}
        value={filters.search ?? ""}
        onChange={({ target }) => setFilters({ search: target.value })}
      />
      <div className="segments" role="group" aria-label={`Filter by ${filter}`}>
        {["", ...values].map((value) => (
          <button
            key={value}
            aria-pressed={value === (filters[filter] ?? "")}
            onClick={() => setFilters({ [filter]: value })}
          >
            {value || "all"}
          </button>
        ))}
      </div>
    </div>
  );
}

function countOf({ items, place }: Page<unknown>, thing: string): string {
  if (!place || place.total === 0) return "";
  const { total, newer } = place;
  const all = `${formatCount(total)} ${thing}${total === 1 ? "" : "s"}`;
  if (items.length === 0 || items.length >= total) return all;
  return `${formatCount(newer + 1)} to ${formatCount(newer + items.length)} of ${all}`;
}

interface PagedProps {
  /** What is listed, in the singular. */
  thing: string;
  /** A page that was asked for with `count`. */
  page: Page<unknown>;
  children: ReactNode;
}

/** Puts the count above a page of a list, and the way to the other pages below it. */
export function Paged({ thing, page, children }: PagedProps): ReactNode {
  const [{ cursor }, setFilters] = useFilters();
  const count = useRef<HTMLParagraphElement>(null);
  const { next, place } = page;

  function turnTo(to?: string | null): void {
    setFilters({ cursor: to ?? "" });
    count.current?.focus({ preventScroll: true });
    (count.current?.closest("section") ?? document.body).scrollIntoView();
  }
  return (
    <div className="column paged">
      <p ref={count} className="quiet" role="status" tabIndex={-1}>
        {countOf(page, thing)}
      </p>
      {children}
      {(cursor || next) && (
        <div className="actions">
          <button disabled={!cursor} onClick={() => turnTo()}>
            Newest
          </button>
          <button disabled={!cursor} onClick={() => turnTo(place?.previous)}>
            Newer
          </button>
          <button disabled={!next} onClick={() => turnTo(next)}>
            Older
          </button>
        </div>
      )}
    </div>
  );
}
