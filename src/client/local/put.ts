import { isUtf8 } from 'node:buffer';
import { createReadStream, lstatSync, readlinkSync, type Stats, statSync } from 'node:fs';
import { basename } from 'node:path';
import { LanStoreError } from '../../base/errors.js';
import { childPath, normalizePath, splitPath } from '../../base/paths.js';
import { findIfThere } from '../listing.js';
import type { Session } from '../session.js';
import { Tally, type TransferOptions, type TransferReport } from '../transfer.js';
import { Upload } from '../upload.js';
import { breather } from './breather.js';
import { localFailure } from './failures.js';
import { BLOCK_BYTES, factsOf, SourceFile } from './source-file.js';
import { escapeBytes, type LocalItem, type Pair, walkLocal } from './walk.js';

/** Stores a local file or tree, naming its target as cp does. A symlink given as `local` is followed. */
export async function put(
  session: Session,
  local: string,
  remote: string,
  options: TransferOptions,
): Promise<TransferReport> {
  const stats = statSource(local);
  if (stats.isDirectory() && !options.recursive) {
    throw new LanStoreError(
      'is-a-directory',
      `${local} is a folder. Use -r to store it with all that it holds.`,
    );
  }
  const top = await session.within(options.signal, async (signal) => ({
    local,
    remote: await targetOf(session, local, stats, remote, signal),
  }));
  const tally = new Tally(top.remote, options);
  await Upload.run(session, tally, options.signal, async (upload) => {
    if (stats.isDirectory()) {
      if (options.onProgress) void measure(session, top, tally, upload.signal);
      await addTree(session, upload, top, stats, tally);
    } else await addLone(upload, top, stats, tally);
  });
  return tally.finish();
}

function statSource(local: string): Stats {
  try {
    return statSync(local);
  } catch (error) {
    // Node has replaced the bytes of a command-line argument that were not UTF-8.
    if (!local.includes('\ufffd')) throw localFailure('read', local, error);
    throw new LanStoreError(
      'invalid-argument',
      `Cannot store ${local}: its name is not UTF-8. Rename it.`,
    );
  }
}

async function targetOf(
  session: Session,
  local: string,
  stats: Stats,
  remote: string,
  signal: AbortSignal,
): Promise<string> {
  const path = normalizePath(remote);
  const found = await findIfThere(session, path, signal);
  const isFolder = found?.entry.type === 'directory';
  if (found && !isFolder && (stats.isDirectory() || remote.endsWith('/'))) {
    throw new LanStoreError('not-a-directory', `${path} is a ${found.entry.type}, not a folder.`);
  }
  const name = basename(local);
  const goesInside = isFolder || (remote.endsWith('/') && !stats.isDirectory());
  return goesInside && name !== '..' ? normalizePath(childPath(path, name)) : path;
}

/** A file, or a pipe or device that was named outright. */
async function addLone(upload: Upload, top: Pair, stats: Stats, tally: Tally): Promise<void> {
  try {
    if (stats.isFile()) {
      tally.expect(stats.size);
      await addFile(upload, top, Buffer.allocUnsafe(BLOCK_BYTES), true);
    } else {
      const stream = createReadStream(top.local, { signal: upload.signal });
      await upload.addFile(top.remote, stream, { mtimeMs: Date.now(), executable: false });
    }
  } catch (error) {
    throw localFailure('read', top.local, error);
  }
}

async function addTree(
  session: Session,
  upload: Upload,
  top: Pair,
  stats: Stats,
  tally: Tally,
): Promise<void> {
  const breathe = breather(session.clock);
  const space = Buffer.allocUnsafe(BLOCK_BYTES);
  await addFolder(upload, top, stats);
  for (const item of walkLocal(top)) {
    await breathe();
    try {
      await addItem(upload, item, space);
    } catch (error) {
      if (upload.signal.aborted) throw error;
      tally.leaveOut(item.local, localFailure('read', item.local, error));
    }
  }
}

async function addItem(upload: Upload, item: LocalItem, space: Buffer): Promise<void> {
  splitPath(item.remote);
  switch (item.kind) {
    case 'problem':
      throw item.error;
    case 'file':
      return addFile(upload, item, space, false);
    case 'folder':
      return addFolder(upload, item, lstatSync(item.local));
    case 'symlink': {
      const target = readlinkSync(item.local, 'buffer');
      if (!isUtf8(target)) {
        throw new LanStoreError(
          'invalid-argument',
          `Cannot store ${item.local}: its target ${escapeBytes(target)} is not UTF-8.`,
        );
      }
      const { mtimeMs } = factsOf(lstatSync(item.local));
      return upload.add({
        kind: 'putSymlink',
        path: item.remote,
        target: target.toString(),
        mtimeMs,
      });
    }
  }
}

function addFolder(upload: Upload, { remote }: Pair, stats: Stats): Promise<void> {
  return upload.add({
    kind: 'makeFolder',
    path: remote,
    parents: true,
    mtimeMs: factsOf(stats).mtimeMs,
  });
}

async function addFile(
  upload: Upload,
  { local, remote }: Pair,
  space: Buffer,
  followsSymlink: boolean,
): Promise<void> {
  const file = new SourceFile(local, followsSymlink);
  try {
    await upload.addFile(remote, file.blocks(space), factsOf(file.stats));
  } finally {
    file.close();
  }
}

/** Adds up the tree beside the upload, which does not wait for it. */
async function measure(
  session: Session,
  top: Pair,
  tally: Tally,
  signal: AbortSignal,
): Promise<void> {
  const breathe = breather(session.clock);
  let totalBytes = 0;
  for (const item of walkLocal(top)) {
    await breathe();
    if (signal.aborted) return;
    try {
      if (item.kind === 'file') totalBytes += lstatSync(item.local).size;
    } catch {
      // The upload reports it when it gets there.
    }
  }
  tally.expect(totalBytes);
}
