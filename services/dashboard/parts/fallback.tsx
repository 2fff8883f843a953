import { Component, type ReactNode } from "react";
import { Notice } from "./states";

/** Keeps a fault in one chart or page from blanking the rest. */
export class Fallback extends Component<{ children: ReactNode }, { error?: Error }> {
  override state: { error?: Error } = {};

  static getDerivedStateFromError(error: Error): { error: Error } {
    return { error };
  }

  override render(): ReactNode {
    const { error } = this.state;
    if (!error) return this.props.children;
    return <Notice tone="error">This could not be drawn ({error.message}). Try reloading.</Notice>;
  }
}
