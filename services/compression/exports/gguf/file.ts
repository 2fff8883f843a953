/** The header of a GGUF file, version 3. */
import { VALUE_TYPES } from "./generated/tables";

const VERSION = 3;
const ALIGNMENT = 32;

type ValueType = "UINT16" | "UINT32" | "INT32" | "FLOAT32" | "BOOL" | "STRING";
type Scalar = number | boolean | string;

export interface Value {
  type: ValueType;
  value: Scalar | readonly Scalar[];
}

/** A key whose value is undefined is left out. */
export type Metadata = Record<string, Value | undefined>;

type Numbers = number | readonly number[];

export const u16 = (value: number): Value => ({ type: "UINT16", value });
export const u32 = (value: Numbers): Value => ({ type: "UINT32", value });
export const i32 = (value: Numbers): Value => ({ type: "INT32", value });
export const f32 = (value: Numbers): Value => ({ type: "FLOAT32", value });
export const bool = (value: boolean): Value => ({ type: "BOOL", value });
export const text = (value: string | readonly string[]): Value => ({ type: "STRING", value });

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
  if (type === "STRING") {
    const bytes = Buffer.from(String(value));
    return Buffer.concat([long(bytes.length), bytes]);
  }
  if (type === "BOOL") return Buffer.of(Number(value));
  const bytes = Buffer.allocUnsafe(4);
  if (type === "FLOAT32") bytes.writeFloatLE(Number(value));
  else bytes.writeUInt32LE(Number(value) >>> 0);
  return type === "UINT16" ? bytes.subarray(0, 2) : bytes;
}

function typed({ type, value }: Value): Buffer[] {
  const id = scalar("UINT32", VALUE_TYPES[type]);
  if (typeof value !== "object") return [id, scalar(type, value)];
  return [
    scalar("UINT32", VALUE_TYPES.ARRAY),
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
    value ? [Buffer.concat([scalar("STRING", key), ...typed(value)])] : [],
  );
  const offsets: number[] = [];
  let end = 0;
  const infos = tensors.flatMap(({ name, shape, typeId, bytes }) => {
    const offset = end;
    offsets.push(offset);
    end += aligned(bytes);
    return [
      scalar("STRING", name),
      scalar("UINT32", shape.length),
      ...shape.toReversed().map(long),
      scalar("UINT32", typeId),
      long(offset),
    ];
  });
  const start = [
    Buffer.from("GGUF"),
    scalar("UINT32", VERSION),
    long(tensors.length),
    long(entries.length),
  ];
  const unpadded = Buffer.concat([...start, ...entries, ...infos]);
  const header = Buffer.concat([unpadded], aligned(unpadded.length));
  return { header, offsets, bytes: header.length + end };
}
