/**
 * Binary encodings, declared once and typed from their declaration.
 *
 * A struct is its length and then its fields in order. A reader skips fields after the last that it
 * knows, and reads a missing `optional` as undefined, so a later release may append optional fields.
 * A union is a tag and then a struct. Tags are part of the format and are never reused.
 */
import compact from 'compact-encoding';
import { checkFormat, invariant, LanStoreError, messageOf } from './errors.js';

export interface Cursor {
  start: number;
  end: number;
  buffer: Buffer;
}

export interface Codec<T> {
  preencode(cursor: Cursor, value: T): void;
  encode(cursor: Cursor, value: T): void;
  decode(cursor: Cursor): T;
}

export type Infer<C> = C extends Codec<infer T> ? T : never;

type Fields = Record<string, Codec<unknown>>;
type OptionalKeys<F> = { [K in keyof F]: undefined extends Infer<F[K]> ? K : never }[keyof F];
type Flat<T> = { [K in keyof T]: T[K] };
export type Struct<F> = Flat<
  { [K in Exclude<keyof F, OptionalKeys<F>>]: Infer<F[K]> } & {
    [K in OptionalKeys<F>]?: Infer<F[K]>;
  }
>;

const NO_BYTES = Buffer.alloc(0);

/** A whole number from 0 to 2^53 - 1, in 1 to 9 bytes. */
export const uint = compact.uint as Codec<number>;
/** A whole number within ±2^52. */
export const int = compact.int as Codec<number>;
export const bool = compact.bool as Codec<boolean>;

/** A codec that refuses to decode a value unless `holds`. Encoding is not checked. */
export function checked<T>(codec: Codec<T>, what: string, holds: (value: T) => boolean): Codec<T> {
  return {
    ...codec,
    decode(cursor) {
      const value = codec.decode(cursor);
      if (!holds(value)) throw new Error(`bad ${what}`);
      return value;
    },
  };
}

/** A codec for one type that is stored as another. */
export function mapped<T, S>(
  codec: Codec<S>,
  to: (value: T) => S,
  from: (stored: S) => T,
): Codec<T> {
  return {
    preencode: (cursor, value) => codec.preencode(cursor, to(value)),
    encode: (cursor, value) => codec.encode(cursor, to(value)),
    decode: (cursor) => from(codec.decode(cursor)),
  };
}

export function uintUpTo(max: number): Codec<number> {
  return checked(uint, `number (at most ${max})`, (value) => value <= max);
}

function take(cursor: Cursor, length: number): Buffer {
  if (length > cursor.end - cursor.start) throw new Error('truncated');
  return cursor.buffer.subarray(cursor.start, (cursor.start += length));
}

/** Exactly `length` bytes. Like `bytes`, the decoded value is a view of the input. */
export function fixed(length: number): Codec<Buffer> {
  return {
    preencode(cursor, value) {
      if (value.length !== length) throw new RangeError(`Expected ${length} bytes`);
      cursor.end += length;
    },
    encode(cursor, value) {
      cursor.buffer.set(value, cursor.start);
      cursor.start += length;
    },
    decode: (cursor) => take(cursor, length),
  };
}

export const bytes: Codec<Buffer> = {
  ...(compact.buffer as unknown as Codec<Buffer>),
  decode: (cursor) => take(cursor, uint.decode(cursor)),
};

export function text(maxBytes: number): Codec<string> {
  return {
    ...(compact.string as Codec<string>),
    decode(cursor) {
      const length = uint.decode(cursor);
      if (length > maxBytes) throw new Error(`text longer than ${maxBytes} bytes`);
      return take(cursor, length).toString();
    },
  };
}

/** One of a list of words, stored as its position: the list may only grow at its end. */
export function oneOf<const T extends string>(...words: T[]): Codec<T> {
  return mapped(
    uintUpTo(words.length - 1),
    (word) => words.indexOf(word),
    (position) => words[position] as T,
  );
}

export function optional<T>(codec: Codec<T>): Codec<T | undefined> {
  return {
    preencode(cursor, value) {
      cursor.end += 1;
      if (value !== undefined) codec.preencode(cursor, value);
    },
    encode(cursor, value) {
      bool.encode(cursor, value !== undefined);
      if (value !== undefined) codec.encode(cursor, value);
    },
    decode: (cursor) =>
      cursor.start < cursor.end && bool.decode(cursor) ? codec.decode(cursor) : undefined,
  };
}

export function list<T>(codec: Codec<T>, maxItems: number): Codec<T[]> {
  return {
    preencode(cursor, items) {
      uint.preencode(cursor, items.length);
      for (const item of items) codec.preencode(cursor, item);
    },
    encode(cursor, items) {
      uint.encode(cursor, items.length);
      for (const item of items) codec.encode(cursor, item);
    },
    decode(cursor) {
      const count = uint.decode(cursor);
      if (count > maxItems) throw new Error(`list longer than ${maxItems}`);
      if (count > cursor.end - cursor.start) throw new Error('truncated');
      const items: T[] = [];
      while (items.length < count) items.push(codec.decode(cursor));
      return items;
    },
  };
}

export function struct<F extends Fields>(fields: F): Codec<Struct<F>> {
  const members = Object.entries(fields);
  function measure(value: Record<string, unknown>): number {
    const cursor = { start: 0, end: 0, buffer: NO_BYTES };
    for (const [name, codec] of members) codec.preencode(cursor, value[name]);
    return cursor.end;
  }
  return {
    preencode(cursor, value) {
      const length = measure(value);
      uint.preencode(cursor, length);
      cursor.end += length;
    },
    encode(cursor, value: Record<string, unknown>) {
      uint.encode(cursor, measure(value));
      for (const [name, codec] of members) codec.encode(cursor, value[name]);
    },
    decode(cursor) {
      const length = uint.decode(cursor);
      const outerEnd = cursor.end;
      if (length > outerEnd - cursor.start) throw new Error('truncated');
      cursor.end = cursor.start + length;
      const value: Record<string, unknown> = {};
      for (const [name, codec] of members) {
        const field = codec.decode(cursor);
        if (field !== undefined) value[name] = field;
      }
      cursor.start = cursor.end;
      cursor.end = outerEnd;
      return value as Struct<F>;
    },
  };
}

type Variants = Record<string, readonly [tag: number, fields: Fields]>;
export type Union<V extends Variants> = {
  [K in keyof V]: Flat<{ kind: K } & Struct<V[K][1]>>;
}[keyof V];

/** Structs told apart by `kind`: `union({ ping: [1, {}], echo: [2, { said: text(80) }] })`. */
export function union<const V extends Variants>(variants: V): Codec<Union<V>> {
  const all = Object.entries(variants).map(([kind, [tag, fields]]) => ({
    kind,
    tag,
    codec: struct(fields),
  }));
  const byKind = new Map<unknown, (typeof all)[number]>(all.map((one) => [one.kind, one]));
  const byTag = new Map(all.map((one) => [one.tag, one]));
  invariant(byTag.size === all.length, 'no two kinds of a union share a tag');
  const write = (step: 'preencode' | 'encode') => (cursor: Cursor, value: Union<V>) => {
    const record = value as Record<string, unknown>;
    const variant = byKind.get(record.kind);
    if (!variant) throw new RangeError(`Unknown kind ${String(record.kind)}`);
    uint[step](cursor, variant.tag);
    variant.codec[step](cursor, record);
  };
  return {
    preencode: write('preencode'),
    encode: write('encode'),
    decode(cursor) {
      const tag = uint.decode(cursor);
      const variant = byTag.get(tag);
      if (!variant) throw new Error(`unknown kind ${tag}`);
      const value = variant.codec.decode(cursor);
      value.kind = variant.kind;
      return value as Union<V>;
    },
  };
}

/** Puts a format number first, and refuses a higher one by name. */
export function versioned<T>(what: string, format: number, codec: Codec<T>): Codec<T> {
  return {
    preencode(cursor, value) {
      uint.preencode(cursor, format);
      codec.preencode(cursor, value);
    },
    encode(cursor, value) {
      uint.encode(cursor, format);
      codec.encode(cursor, value);
    },
    decode(cursor) {
      checkFormat(what, uint.decode(cursor), format);
      return codec.decode(cursor);
    },
  };
}

export function encodedBytes<T>(codec: Codec<T>, value: T): number {
  const cursor = { start: 0, end: 0, buffer: NO_BYTES };
  codec.preencode(cursor, value);
  return cursor.end;
}

export function encode<T>(codec: Codec<T>, value: T): Buffer {
  const buffer = Buffer.allocUnsafe(encodedBytes(codec, value));
  codec.encode({ start: 0, end: buffer.length, buffer }, value);
  return buffer;
}

/** Decodes untrusted bytes. Throws only `malformed` or `newer-format`. Ignores trailing bytes. */
export function decode<T>(codec: Codec<T>, buffer: Buffer): T {
  try {
    return codec.decode({ start: 0, end: buffer.length, buffer });
  } catch (error) {
    if (error instanceof LanStoreError && error.code === 'newer-format') throw error;
    throw new LanStoreError('malformed', `Malformed data: ${messageOf(error)}`);
  }
}

/** For input that is dropped, not reported, when it is bad. */
export function tryDecode<T>(codec: Codec<T>, buffer: Buffer): T | undefined {
  try {
    return decode(codec, buffer);
  } catch {
    return undefined;
  }
}
