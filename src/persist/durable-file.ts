/**
 * File operations that survive a power cut. Each syncs a file's content before the file gets its final name, and then
 * the folder that holds the name. A failed sync is never repeated in place, since the second would succeed without
 * writing.
 */
import { fsyncSync } from 'node:fs';
import { mkdir, open, rename, rm, rmdir, writeFile } from 'node:fs/promises';
import { dirname, resolve } from 'node:path';
import { withFile, withFileSync } from './with-file.js';

/** Ends the name of a file that is still being written. */
export const PARTIAL_SUFFIX = '.partial';

// Windows cannot open a folder, and needs no sync of one.
const SYNCS_FOLDERS = process.platform !== 'win32';

/** Makes the names of this process's partial files unique. */
let writeCount = 0;

/** Makes the names in a folder durable. */
export async function syncFolder(path: string): Promise<void> {
  if (SYNCS_FOLDERS) await withFile(path, 'r', (folder) => folder.sync());
}

export function syncFolderNow(path: string): void {
  if (SYNCS_FOLDERS) withFileSync(path, 'r', fsyncSync);
}

/** Creates a private folder and its parents, so that they outlast a power cut. */
export async function makeFolderDurably(path: string): Promise<void> {
  const first = await mkdir(path, { recursive: true, mode: 0o700 });
  if (first === undefined) return;
  const top = dirname(resolve(first));
  const made: string[] = [];
  for (let one = resolve(path); one !== top && one !== dirname(one); one = dirname(one))
    made.push(one);
  try {
    for (const folder of made) await syncFolder(dirname(folder));
  } catch (error) {
    // A second sync would succeed without writing, so the next try must make them again.
    for (const folder of made) await rmdir(folder).catch(() => undefined);
    throw error;
  }
}

/**
 * Writes a private file that a power cut leaves either as it was or whole. The order matters: the
 * content is synced before it gets its name, and the name before this resolves.
 */
export async function writeDurably(path: string, parts: Buffer[]): Promise<void> {
  const partial = `${path}.${process.pid}-${writeCount++}${PARTIAL_SUFFIX}`;
  try {
    await withFile(partial, 'w', async (file) => {
      const { bytesWritten } = await file.writev(parts);
      const totalBytes = parts.reduce((sum, part) => sum + part.length, 0);
      // A short write hides its cause. Writing the rest either finishes or throws it.
      if (bytesWritten < totalBytes)
        await file.writeFile(Buffer.concat(parts).subarray(bytesWritten));
      await file.datasync();
    });
    await renameAndSync(partial, path);
  } catch (error) {
    await rm(partial, { force: true }).catch(() => undefined);
    throw error;
  }
}

/** Writes a private file and syncs its content, but not its name. */
export async function writeSynced(path: string, parts: AsyncIterable<Buffer>): Promise<void> {
  await withFile(path, 'w', async (file) => {
    await writeFile(file, parts);
    await file.datasync();
  });
}

/** Syncs a closed file, renames it and syncs the new name. */
export async function renameDurably(from: string, to: string): Promise<void> {
  await withFile(from, 'r+', (file) => file.datasync());
  await renameAndSync(from, to);
}

/**
 * The folder is opened before the rename, since the kernel reports a failed write-back only to descriptors that were
 * open at the time, and another sync may meet it first.
 */
async function renameAndSync(from: string, to: string): Promise<void> {
  const folder = SYNCS_FOLDERS ? await open(dirname(to), 'r') : undefined;
  try {
    await rename(from, to);
    await folder?.sync();
  } finally {
    await folder?.close();
  }
}
