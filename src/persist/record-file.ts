/** Small JSON files that carry their format number. */
import { readFile } from 'node:fs/promises';
import { checkFormat, errnoOf, LanStoreError, messageOf } from '../base/errors.js';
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

export class RecordFile<T extends object> {
  constructor(
    private readonly format: number,
    private readonly parse: Field<T>,
  ) {}

  /** Undefined if there is no such file. */
  async read(path: string): Promise<T | undefined> {
    try {
      const json = JSON.parse(await readFile(path, 'utf8')) as { format: number };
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
        `${path} is damaged: ${error instanceof SyntaxError ? 'it is not JSON' : messageOf(error)}.`,
      );
    }
  }

  async write(path: string, record: T): Promise<void> {
    const json = JSON.stringify({ format: this.format, ...record }, bytesAsBase64, 2);
    await writeDurably(path, [Buffer.from(`${json}\n`)]);
  }
}

function bytesAsBase64(this: Record<string, unknown>, name: string, value: unknown): unknown {
  const original = this[name];
  return Buffer.isBuffer(original) ? original.toString('base64') : value;
}
