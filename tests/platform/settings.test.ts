import { hideSecret, withoutSecrets } from "../../services/platform/secrets";
import { allSettings, setting } from "../../services/platform/settings";

const earlier = { ...process.env };
afterEach(() => (process.env = { ...earlier }));

function sizeOf(text) {
  process.env.ESPALIER_MEMORY = text;
  return setting("ESPALIER_MEMORY");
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

test("a key that came from the home is hidden too", () => {
  hideSecret("a-key-from-a-file");
  expect(withoutSecrets("Bearer a-key-from-a-file")).toBe("Bearer [hidden]");
});

test("an empty or missing setting has its default, and a given one its type", () => {
  process.env = {
    ESPALIER_RATE_LIMIT: "",
    ESPALIER_SAVE_SECONDS: "0.5",
    S3_ENDPOINT: "s3.test:9000",
  };
  const settings = allSettings();
  expect(settings).toMatchObject({
    ESPALIER_RATE_LIMIT: 2000,
    ESPALIER_SAVE_SECONDS: 0.5,
    ESPALIER_MAX_UPLOAD: 64 * 2 ** 30,
  });
  expect(settings.S3_ENDPOINT.href).toBe("https://s3.test:9000/");
  expect(allSettings().ESPALIER_DISK_CACHE).toBe(50e9);
});

test.each([
  ["ESPALIER_STOP_SECONDS", "soon", "Give a number, such as 20."],
  ["ESPALIER_RATE_LIMIT", "-1", "Give a number, such as 2000."],
  ["ESPALIER_URL", "localhost:8080", "Write it like http://127.0.0.1:8080."],
  ["DATABASE_URL", "mysql://host/shop", "Write it like postgresql://"],
  ["REDIS_URL", "redis+sentinel://a,b/main", "Give one server"],
  ["S3_BUCKET", "My_Bucket", "Give 3 to 63 small letters"],
])("a wrong %s stops a service, but not a command that does not use it", (name, value, advice) => {
  process.env = { [name]: value };
  expect(allSettings).toThrow(`${name} is "${value}". ${advice}`);
  expect(setting("CXX")).toBe("c++");
});
