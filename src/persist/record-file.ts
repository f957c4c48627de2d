/**
 * Small JSON files that carry a format number, and optionally a checksum. A file is replaced atomically and durably,
 * and is checked field by field when it is read.
 */
import { readFile } from 'node:fs/promises';
import { checkFormat, errnoOf, LanStoreError, messageOf } from '../base/errors.js';
import { blake3 } from '../base/hash.js';
import { writeDurably } from './durable-file.js';

/** Reads a JSON value, or throws. */
export type Field<T> = (json: unknown) => T;

function expecting<T>(what: string, holds: (json: unknown) => boolean): Field<T> {
  return (json) => {
    if (!holds(json)) throw new Error(`${what} is missing or wrong`);
    return json as T;
  };
}

const text = expecting<string>('a text', (json) => typeof json === 'string');

export const field = {
  text,
  flag: expecting<boolean>('a flag', (json) => typeof json === 'boolean'),
  port: expecting<number>(
    'a port',
    (json) => Number.isInteger(json) && Number(json) > 0 && Number(json) <= 0xffff,
  ),
  bytes(length?: number): Field<Buffer> {
    return (json) => {
      const bytes = Buffer.from(text(json), 'base64');
      if (length !== undefined && bytes.length !== length)
        throw new Error('a key has the wrong length');
      return bytes;
    };
  },
  optional<T>(read: Field<T>): Field<T | undefined> {
    return (json) => (json === undefined ? undefined : read(json));
  },
  list<T>(read: Field<T>): Field<T[]> {
    return (json) => expecting<unknown[]>('a list', Array.isArray)(json).map(read);
  },
  object<T>(fields: { [K in keyof T]-?: Field<T[K]> }): Field<T> {
    const asRecord = expecting<Record<string, unknown>>(
      'an object',
      (json) => typeof json === 'object' && json !== null,
    );
    return (json) => {
      const entries = Object.entries<Field<unknown>>(fields);
      return Object.fromEntries(
        entries.map(([name, read]) => [name, read(asRecord(json)[name])]),
      ) as T;
    };
  },
};

interface StoredJson {
  format: number;
  checksum?: unknown;
}

interface RecordFileOptions {
  /** Whether the file is written with a checksum. A checksum that is present is always checked. */
  hasChecksum?: boolean;
  /** What to do about a damaged file, for the error message. */
  remedy?: string;
}

export class RecordFile<T extends object> {
  constructor(
    private readonly format: number,
    private readonly parse: Field<T>,
    private readonly options: RecordFileOptions = {},
  ) {}

  /** Undefined if there is no such file. */
  async read(path: string): Promise<T | undefined> {
    try {
      const { checksum, ...json } = JSON.parse(await readFile(path, 'utf8')) as StoredJson;
      if (checksum !== undefined && checksum !== checksumOf(json))
        throw new Error('it does not match its checksum');
      checkFormat(path, json.format, this.format);
      return this.parse(json);
    } catch (error) {
      if (error instanceof LanStoreError) throw error;
      const errno = errnoOf(error);
      if (errno === 'ENOENT' || errno === 'ENOTDIR') return undefined;
      if (errno) throw new LanStoreError('local-io', `Cannot read ${path}: ${messageOf(error)}`);
      // A syntax error quotes the text, which may be a key.
      throw new LanStoreError(
        'corrupt',
        `${path} is damaged: ${error instanceof SyntaxError ? 'it is not JSON' : messageOf(error)}. ${this.options.remedy ?? ''}`.trimEnd(),
      );
    }
  }

  async write(path: string, record: T): Promise<void> {
    const fields = { format: this.format, ...record };
    const checksum = this.options.hasChecksum ? checksumOf(fields) : undefined;
    const json = JSON.stringify({ ...fields, checksum }, bytesAsBase64, 2);
    await writeDurably(path, [Buffer.from(`${json}\n`)]);
  }
}

function checksumOf(fields: object): string {
  return blake3(Buffer.from(JSON.stringify(fields, bytesAsBase64))).toString('hex', 0, 8);
}

function bytesAsBase64(this: Record<string, unknown>, name: string, value: unknown): unknown {
  const original = this[name];
  return Buffer.isBuffer(original) ? original.toString('base64') : value;
}
