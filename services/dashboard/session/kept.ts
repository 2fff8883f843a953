/** What a user has typed and not sent. It outlasts a reload or another page, but not the sign-in. */
import { useCallback, useState, useSyncExternalStore } from "react";
import { storedKey } from "./key";
import { useSession } from "./session";
import { Stored } from "./stored";

/** Raise the number when a kept value changes its form. */
const stored = new Stored("espalier.kept.1", "sessionStorage");

let values = JSON.parse(stored.get() || "{}") as Record<string, unknown>;
let keptFor = storedKey.get();

storedKey.subscribe(() => {
  if (storedKey.get() === keptFor) return;
  [keptFor, values] = [storedKey.get(), {}];
  stored.set("");
});

export interface Kept<Value> {
  value: Value;
  change: (part: Partial<Value>) => void;
  /** Whether anything has been changed since the start, or since `forget`. */
  isChanged: boolean;
  forget: () => void;
}

export function useKept<Value extends object>(name: string, start: () => Value): Kept<Value> {
  // The key can also change while this tab shows another site, and then no event tells of it.
  const slot = `${useSession().identity.project}/${name}`;
  const [initial] = useState(start);
  const kept = useSyncExternalStore(stored.subscribe, () => values[slot] as Value | undefined);
  const change = useCallback(
    (part: Partial<Value>) => keep(slot, { ...(values[slot] ?? initial), ...part }),
    [slot, initial],
  );
  const forget = (): void => keep(slot, undefined);
  return { value: kept ?? initial, change, isChanged: kept !== undefined, forget };
}

function keep(slot: string, value: unknown): void {
  values = { ...values, [slot]: value };
  stored.set(JSON.stringify(values));
}
