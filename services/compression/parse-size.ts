const SIZE = /^(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i)?)?(?:b|bytes?)?$/i;
const MAX_CHARACTERS = 64;

/**
 * Reads a size such as `3 MB` or `512MiB`, in bytes. Gives undefined for text that is no size.
 * Recipes, flags and environment variables all use it.
 */
export function parseSize(text: string): number | undefined {
  if (text.length > MAX_CHARACTERS) return undefined;
  // A comma is refused, since it groups thousands in some countries and marks decimals in others.
  const [, digits, prefix, isBinary] = SIZE.exec(text.trim()) ?? [];
  const count = Number(digits);
  const power = prefix ? "kmgt".indexOf(prefix.toLowerCase()) + 1 : 0;
  // A fraction with no prefix has most likely lost its unit.
  const bytes = prefix ? Math.round(count * (isBinary ? 1024 : 1000) ** power) : count;
  return Number.isSafeInteger(bytes) && bytes > 0 ? bytes : undefined;
}
