/** Finds what an earlier download has left on the local disk, so that a later one need not fetch it again. */
import { lstatSync, readdirSync, rmSync } from 'node:fs';
import { basename, dirname, sep } from 'node:path';
import { derive, type Hasher } from '../../../base/hash.js';
import { MIB } from '../../../base/limits.js';
import type { FileAttributes } from '../../backend/backend.js';
import { factsOf, hashFile } from './source-file.js';
import { isOwnFile } from './target-file.js';

const MIN_RESUMABLE_BYTES = 16 * MIB;

export function isPartialOf(owner: string, path: string): boolean {
  return basename(path).startsWith(`.lanstore-${owner}`);
}

/** Whether a local file has this content and these attributes. */
export async function isFetched(
  path: string,
  file: FileAttributes & { size: number; blake3: Buffer },
  signal: AbortSignal,
): Promise<boolean> {
  try {
    const stats = lstatSync(path, { throwIfNoEntry: false });
    if (!stats?.isFile() || stats.size !== file.size) return false;
    const { mtimeMs, executable } = factsOf(stats);
    if (mtimeMs !== file.mtimeMs || executable !== file.executable) return false;
    return (await hashFile(path, signal)).hasher.digestBuffer().equals(file.blake3);
  } catch {
    return false;
  }
}

/**
 * Names the partial file for a large download, and finds how many bytes it has already. The file's checksum will show
 * whether those are right. `owner` is hex digits, by which `isPartialOf` recognises the name.
 */
export async function resumptionOf(
  path: string,
  size: number,
  blake3: Buffer,
  signal: AbortSignal,
  owner = '',
): Promise<{ partial?: string; start?: number; hasher?: Hasher }> {
  if (size < MIN_RESUMABLE_BYTES) return {};
  const stem = `.lanstore-${owner}${derive('partial file', Buffer.from(basename(path))).toString('hex', 0, 8)}-`;
  const folder = dirname(path) + sep;
  const name = `${stem}${blake3.toString('hex', 0, 8)}.partial`;
  try {
    // Partial files of other versions are of no more use.
    for (const other of readdirSync(folder))
      if (other.startsWith(stem) && other !== name) rmSync(folder + other);
    const stats = lstatSync(folder + name, { throwIfNoEntry: false });
    if (!stats) return { partial: folder + name };
    if (!isOwnFile(stats) || stats.size > size) return {};
    const { hasher, bytes } = await hashFile(folder + name, signal, size - 1);
    return { partial: folder + name, start: bytes, hasher };
  } catch {
    return {};
  }
}
