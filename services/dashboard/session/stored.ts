import { useSyncExternalStore } from "react";

/** A text that the browser keeps. Where it may keep nothing, the text lasts as long as the page. */
export class Stored {
  private value = "";
  private readonly listeners = new Set<() => void>();

  constructor(
    private readonly name: string,
    private readonly place: "localStorage" | "sessionStorage" = "localStorage",
  ) {
    this.load();
    addEventListener("storage", () => this.load());
  }

  private change(value: string): void {
    this.value = value;
    for (const listener of this.listeners) listener();
  }

  private load(): void {
    try {
      this.change(window[this.place].getItem(this.name) ?? "");
    } catch {
      // The browser forbids storage.
    }
  }

  readonly get = (): string => this.value;

  set(value: string): void {
    this.change(value);
    try {
      if (value) window[this.place].setItem(this.name, value);
      else window[this.place].removeItem(this.name);
    } catch {
      // The browser forbids storage, or it is full.
    }
  }

  readonly subscribe = (listener: () => void): (() => void) => {
    this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  };
}

export function useStored(stored: Stored): string {
  return useSyncExternalStore(stored.subscribe, stored.get);
}
