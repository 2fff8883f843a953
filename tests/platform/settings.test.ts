import { withoutSecrets } from "../../services/platform/secrets";
import { sizeSetting } from "../../services/platform/settings";

const earlier = { ...process.env };
afterEach(() => (process.env = { ...earlier }));

function sizeOf(text) {
  process.env.ESPALIER_MEMORY = text;
  return sizeSetting("ESPALIER_MEMORY");
}

test("sizes are read as people write them", () => {
  const sizes = ["5GB", "5 gb", "1.5G", "512MiB", "2Gi", "1000", ""].map(sizeOf);
  expect(sizes).toEqual([5e9, 5e9, 1.5e9, 2 ** 29, 2 ** 31, 1000, undefined]);
});

test.each(["0", "-1GB", "GB", "5 gigs", "1e9"])("the size %j is refused", (text) => {
  expect(() => sizeOf(text)).toThrow(/ESPALIER_MEMORY is .* such as 5GB/);
});

test("keys, tokens and passwords are hidden, and the rest of the text is not", () => {
  process.env.HF_TOKEN = "an-odd-token";
  const text = `an-odd-token esp_${"a".repeat(48)} redis://:secret@host/0 ?X-Amz-Signature=ab12&b`;
  expect(withoutSecrets(text)).toBe(
    "[hidden] [hidden] redis://:[hidden]@host/0 ?X-Amz-Signature=[hidden]&b",
  );
});
