/** Every environment variable that Espalier reads. An empty variable counts as unset. */
import { Type, type Static } from "@sinclair/typebox";
import Ajv, { type KeywordDefinition } from "ajv";
import envSchema from "env-schema";
import { parseSize } from "../compression/parse-size";

/** A flag or an environment variable is at fault. The message names the cause and the fix. */
export class SettingError extends Error {
  override readonly name = "SettingError";
}

function parseHttpUrl(text: string): URL | undefined {
  return /^https?:\/\//i.test(text) && URL.canParse(text) ? new URL(text) : undefined;
}

/** A parser gives undefined for text that it refuses. */
const PARSERS = {
  size: parseSize,
  url: (text: string) => parseHttpUrl(text) && text,
  origin(text: string) {
    const url = parseHttpUrl(text.includes("://") ? text : `https://${text}`);
    return url?.href === `${url?.origin}/` ? url : undefined;
  },
};
type Parser = keyof typeof PARSERS;

/** The schema keyword that replaces a variable's text with its value. */
const PARSE_KEYWORD: KeywordDefinition = {
  keyword: "parse",
  type: "string",
  modifying: true,
  validate(parser: Parser, text: string, _schema, place) {
    const value = PARSERS[parser](text);
    if (place) place.parentData[place.parentDataProperty] = value;
    return value !== undefined;
  },
};

// A description is the advice that a wrong value gets.
const parsed = <Name extends Parser>(parse: Name, description: string, fallback?: string) =>
  Type.Unsafe<NonNullable<ReturnType<(typeof PARSERS)[Name]>>>({
    type: "string",
    parse,
    description,
    default: fallback,
  });
const size = (fallback?: string) => parsed("size", "Give a size, such as 5GB.", fallback);
const number = (fallback: number) =>
  Type.Number({
    minimum: 0,
    default: fallback,
    description: `Give a number, such as ${fallback}.`,
  });
const text = (fallback: string) => Type.String({ default: fallback });
const OPTIONAL = Type.Optional(Type.String());
const S3_ORIGIN = Type.Optional(
  parsed("origin", "Write it like https://s3.example.com:9000, with no path."),
);

export const MAX_RANKS = 16;

const Schema = Type.Object({
  ESPALIER_HOME: OPTIONAL,
  ESPALIER_CACHE: OPTIONAL,
  ESPALIER_URL: Type.Optional(parsed("url", "Write it like http://127.0.0.1:8080.")),
  ESPALIER_PUBLIC_URL: OPTIONAL,
  ESPALIER_TOKEN: OPTIONAL,
  ESPALIER_METRICS_KEY: OPTIONAL,
  ESPALIER_LOG_LEVEL: text("info"),

  ESPALIER_MAX_UPLOAD: size("64GiB"),
  ESPALIER_RATE_LIMIT: number(2000),
  ESPALIER_MAX_STREAMS: number(1000),

  ESPALIER_MEMORY: Type.Optional(size()),
  ESPALIER_HOST_MEMORY: Type.Optional(size()),
  ESPALIER_RANKS: Type.Integer({
    minimum: 1,
    maximum: MAX_RANKS,
    default: 1,
    description: `Give a whole number from 1 to ${MAX_RANKS}.`,
  }),
  ESPALIER_DISK_CACHE: size("50GB"),
  ESPALIER_MEMBER_CACHE: size("4GB"),
  ESPALIER_SERVING_IDLE_SECONDS: number(600),
  ESPALIER_LEASE_SECONDS: number(10),
  ESPALIER_SAVE_SECONDS: number(5),
  ESPALIER_STOP_SECONDS: number(20),

  ESPALIER_SIDECAR: OPTIONAL,
  ESPALIER_SIDECAR_KEY: OPTIONAL,
  ESPALIER_PYTHON: OPTIONAL,
  ESPALIER_SIDECAR_PYTHON: OPTIONAL,
  ESPALIER_CUDA_KERNELS: OPTIONAL,
  ESPALIER_REQUIRE_GPU: Type.Boolean({ default: false, description: "Give true or false." }),
  CXX: text("c++"),
  NVCC: text("nvcc"),
  OMP_NUM_THREADS: OPTIONAL,
  GOMP_SPINCOUNT: OPTIONAL,

  DATABASE_URL: Type.Optional(
    Type.String({
      pattern: "^((postgres|postgresql|pg)://|socket:|/)",
      description: "Write it like postgresql://USER@HOST/NAME, or unset it.",
    }),
  ),
  REDIS_URL: Type.Optional(
    Type.String({
      pattern: "^(rediss?://|(?!.*://))",
      description:
        "Give one server, like redis://HOST:6379. Cluster and Sentinel are not supported.",
    }),
  ),
  S3_ENDPOINT: S3_ORIGIN,
  S3_PUBLIC_ENDPOINT: S3_ORIGIN,
  S3_BUCKET: Type.Optional(
    Type.String({
      pattern: "^[a-z0-9][a-z0-9.-]{1,61}[a-z0-9]$",
      description: "Give 3 to 63 small letters, digits, dots and hyphens.",
    }),
  ),
  S3_REGION: OPTIONAL,
  S3_ADDRESSING: Type.Unsafe<"path" | "virtual">({
    enum: ["path", "virtual"],
    default: "path",
    description: "Give path, or virtual to put the bucket in the host's name.",
  }),
  S3_ACCESS_KEY: OPTIONAL,
  S3_SECRET_KEY: OPTIONAL,
  S3_SESSION_TOKEN: OPTIONAL,
  AWS_REGION: OPTIONAL,

  HF_ENDPOINT: text("https://huggingface.co"),
  HF_TOKEN: OPTIONAL,
  HF_TOKEN_PATH: OPTIONAL,
  HF_HOME: OPTIONAL,

  PATH: text(""),
  TERM: OPTIONAL,
  XDG_CACHE_HOME: OPTIONAL,
});

export type Settings = Readonly<Static<typeof Schema>>;
type Name = keyof Settings;

const ajv = new Ajv({ useDefaults: true, coerceTypes: true, keywords: [PARSE_KEYWORD] });

function read(names: readonly string[]): Settings {
  const given = names.filter((name) => process.env[name]);
  const data = Object.fromEntries(given.map((name) => [name, process.env[name]]));
  try {
    return envSchema<Settings>({ schema: Schema, data, env: false, ajv });
  } catch (error) {
    const name = ajv.errors?.[0].instancePath.slice(1) as Name | undefined;
    if (!name) throw error;
    throw new SettingError(`${name} is "${data[name]}". ${Schema.properties[name].description}`);
  }
}

/** A service reads all the settings when it starts, so that a wrong one stops it at once. */
export function allSettings(): Settings {
  return read(Object.keys(Schema.properties));
}

/** A command reads only the settings that it uses, so that a wrong one elsewhere cannot stop it. */
export function setting<Key extends Name>(name: Key): Settings[Key] {
  return read([name])[name];
}
