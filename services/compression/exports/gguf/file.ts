/** The header of a GGUF file, version 3. */

/** The format's numbers for its types of value. */
const VALUE_TYPES = { u32: 4, i32: 5, f32: 6, bool: 7, string: 8 };
const ARRAY_TYPE = 9;
const VERSION = 3;
const ALIGNMENT = 32;

type ValueType = keyof typeof VALUE_TYPES;
type Scalar = number | boolean | string;

export interface Value {
  type: ValueType;
  value: Scalar | readonly Scalar[];
}

/** A key whose value is undefined is left out. */
export type Metadata = Record<string, Value | undefined>;

export const u32 = (value: number): Value => ({ type: "u32", value });
export const f32 = (value: number | readonly number[]): Value => ({ type: "f32", value });
export const i32 = (value: readonly number[]): Value => ({ type: "i32", value });
export const bool = (value: boolean): Value => ({ type: "bool", value });
export const text = (value: string | readonly string[]): Value => ({ type: "string", value });

export function withKeyPrefix(prefix: string, metadata: Metadata): Metadata {
  return Object.fromEntries(
    Object.entries(metadata).map(([key, one]) => [`${prefix}.${key}`, one]),
  );
}

export interface TensorInfo {
  name: string;
  /** The shape is in PyTorch's order. The file has it reversed. */
  shape: readonly number[];
  /** The format's number for its type. */
  typeId: number;
  bytes: number;
}

// `allocUnsafe` draws on a pool, which matters for a vocabulary. Every byte is written.
function long(value: number): Buffer {
  const bytes = Buffer.allocUnsafe(8);
  bytes.writeBigUInt64LE(BigInt(value));
  return bytes;
}

function scalar(type: ValueType, value: Scalar): Buffer {
  if (type === "string") {
    const bytes = Buffer.from(String(value));
    return Buffer.concat([long(bytes.length), bytes]);
  }
  if (type === "bool") return Buffer.of(Number(value));
  const bytes = Buffer.allocUnsafe(4);
  if (type === "f32") bytes.writeFloatLE(Number(value));
  else bytes.writeUInt32LE(Number(value) >>> 0);
  return bytes;
}

function typed({ type, value }: Value): Buffer[] {
  const id = scalar("u32", VALUE_TYPES[type]);
  if (typeof value !== "object") return [id, scalar(type, value)];
  return [
    scalar("u32", ARRAY_TYPE),
    id,
    long(value.length),
    ...value.map((one) => scalar(type, one)),
  ];
}

function aligned(bytes: number): number {
  return ALIGNMENT * Math.ceil(bytes / ALIGNMENT);
}

/** `offsets` count from the end of the header. */
export function layOutGguf(
  metadata: Metadata,
  tensors: readonly TensorInfo[],
): { header: Buffer; offsets: number[]; bytes: number } {
  const entries = Object.entries(metadata).flatMap(([key, value]) =>
    value ? [Buffer.concat([scalar("string", key), ...typed(value)])] : [],
  );
  const offsets: number[] = [];
  let end = 0;
  const infos = tensors.flatMap(({ name, shape, typeId, bytes }) => {
    const offset = end;
    offsets.push(offset);
    end += aligned(bytes);
    return [
      scalar("string", name),
      scalar("u32", shape.length),
      ...shape.toReversed().map(long),
      scalar("u32", typeId),
      long(offset),
    ];
  });
  const start = [
    Buffer.from("GGUF"),
    scalar("u32", VERSION),
    long(tensors.length),
    long(entries.length),
  ];
  const unpadded = Buffer.concat([...start, ...entries, ...infos]);
  const header = Buffer.concat([unpadded], aligned(unpadded.length));
  return { header, offsets, bytes: header.length + end };
}
