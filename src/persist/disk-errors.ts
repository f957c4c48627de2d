/** Classifies failed system calls by what they say about the disk, and tests whether a folder can be written. */
import { access, constants, open, rm, statfs } from 'node:fs/promises';
import { join } from 'node:path';
import { errnoOf } from '../base/errors.js';
import { MIB } from '../base/limits.js';
import { PARTIAL_SUFFIX } from './durable-file.js';

/** With less than this free, a disk counts as full. */
const MIN_FREE_BYTES = MIB;
const PROBE_NAME = `probe${PARTIAL_SUFFIX}`;
const PROBE_BYTES = 4096;

export interface DiskError {
  kind: 'full' | 'read-only' | 'failing' | 'missing';
  /** Such as `EIO`, or SQLite's name for it. */
  errno: string;
  path: string | undefined;
}

const KINDS: [RegExp, DiskError['kind']][] = [
  [/^(ENOSPC|EDQUOT|SQLITE_FULL)$/, 'full'],
  [/^(EROFS|EACCES|EPERM|SQLITE_READONLY.*)$/, 'read-only'],
  [/^(ENOENT|ENOTDIR)$/, 'missing'],
  [
    /^(EIO|ENXIO|ENODEV|ENOTCONN|ESTALE|EBADMSG|EUCLEAN|EREMOTEIO|SQLITE_(IOERR|CANTOPEN).*)$/,
    'failing',
  ],
];

/** Looks through an error and its causes. Undefined if none of them comes from a disk. */
export function diskErrorOf(error: unknown): DiskError | undefined {
  if (!(error instanceof Error)) return undefined;
  const errno = errnoOf(error);
  const { path, syscall } = error as NodeJS.ErrnoException;
  const isOfFile = path !== undefined || syscall === undefined || /sync|write|read/.test(syscall);
  if (errno === undefined || !isOfFile) return diskErrorOf(error.cause);
  const kind =
    KINDS.find(([pattern]) => pattern.test(errno))?.[1] ??
    // Whatever a sync fails with, the data may be lost.
    (syscall?.endsWith('sync') ? 'failing' : undefined);
  return kind && { kind, errno: /^\w+$/.test(errno) ? errno : 'EIO', path };
}

/** An error like those of `node:fs`, for a fault that no failed system call has reported. */
export function systemError(code: string, what: string, path: string): Error {
  return Object.assign(new Error(`${code}: ${what}, '${path}'`), { code, path });
}

/** Throws what a write into the folder would, as far as the kernel knows without waking the disk. */
export async function checkWritable(folder: string, minFreeBytes = MIN_FREE_BYTES): Promise<void> {
  await access(folder, constants.R_OK | constants.W_OK | constants.X_OK);
  const { bsize, blocks, bavail, files, ffree } = await statfs(folder);
  // Some file systems give no sizes, and many no count of files.
  if ((blocks > 0 && bsize * bavail < minFreeBytes) || (files > 0 && ffree === 0))
    throw systemError('ENOSPC', 'no space left on device', folder);
}

/** Writes and syncs a small file in the folder, and removes it. */
export async function probeWrite(folder: string): Promise<void> {
  const path = join(folder, PROBE_NAME);
  const file = await open(path, 'w', 0o600);
  try {
    await file.writeFile(Buffer.alloc(PROBE_BYTES, 1));
    await file.datasync();
  } finally {
    await file.close();
    await rm(path, { force: true });
  }
}
