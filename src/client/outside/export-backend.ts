import { LanStoreError } from '../../base/errors.js';
import { derive } from '../../base/hash.js';
import type { OutsideItem } from '../../protocol/calls/portal-calls.js';
import { openInto, sealInto, TAG_BYTES } from '../../security/aead.js';
import type { FileAttributes } from '../backend/backend.js';

export interface ExportRange {
  stamp: Buffer;
  start: number;
  bytes: number;
}

/** Storage outside the cluster. Paths are absolute within it, and failures are `LanStoreError`s. */
export interface ExportBackend {
  stat(path: string, signal: AbortSignal): Promise<OutsideItem>;
  list(path: string, signal: AbortSignal): Promise<OutsideItem[]>;
  /** Fails with `outdated` if the file no longer has this stamp. */
  read(path: string, range: ExportRange, signal: AbortSignal): Promise<Buffer>;
  /** Begins a file, and makes its missing parents. */
  beginWrite(path: string): Promise<ExportWrite>;
  makeFolder(path: string, parents: boolean, signal: AbortSignal): Promise<void>;
  /** `to` is the final path. A file that is there is replaced, as the file rules say. */
  move(from: string, to: string, signal: AbortSignal): Promise<void>;
  remove(path: string, recursive: boolean, signal: AbortSignal): Promise<void>;
  describe(path: string, facts: Partial<FileAttributes>): Promise<void>;
}

/** A file that is being written. It appears under its name only at `finish`, and then whole. */
export interface ExportWrite {
  add(block: Buffer): Promise<void>;
  finish(facts: FileAttributes): Promise<void>;
  discard(): void;
}

export function stampOf(...facts: (string | number)[]): Buffer {
  return derive('outside stamp', Buffer.from(facts.join(' '))).subarray(0, 16);
}

export function changedMeanwhile(): LanStoreError {
  return new LanStoreError('outdated', 'It has changed while it was being read. Read it again.');
}

export function sealBlock(plain: Uint8Array, key: Buffer): Buffer {
  const box = Buffer.allocUnsafe(plain.length + TAG_BYTES);
  sealInto(box, plain, key, 0);
  return box;
}

export function openBlock(box: Buffer, key: Buffer): Buffer {
  const plain = Buffer.allocUnsafe(Math.max(0, box.length - TAG_BYTES));
  if (box.length >= TAG_BYTES && openInto(plain, box, key, 0)) return plain;
  throw new LanStoreError('corrupt', 'A block does not match its key.');
}
