import { useLayoutEffect, type ReactNode } from "react";
import { Stored, useStored } from "./stored";

const theme = new Stored("espalier.theme");

export function useTheme(): void {
  const scheme = useStored(theme);
  useLayoutEffect(() => {
    document.documentElement.style.colorScheme = scheme;
  }, [scheme]);
}

export function ThemePicker(): ReactNode {
  const scheme = useStored(theme);
  return (
    <select aria-label="Theme" value={scheme} onChange={({ target }) => theme.set(target.value)}>
      <option value="">Auto</option>
      <option value="light">Light</option>
      <option value="dark">Dark</option>
    </select>
  );
}
