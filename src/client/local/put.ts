import { isUtf8 } from 'node:buffer';
import { createReadStream, lstatSync, readlinkSync, type Stats, statSync } from 'node:fs';
import { basename } from 'node:path';
import { LanStoreError, present } from '../../base/errors.js';
import { childPath, nameKey, normalizePath, splitPath } from '../../base/paths.js';
import { checkWritable, findIfThere } from '../listing.js';
import type { Session } from '../session.js';
import { Tally, type TransferOptions, type TransferReport } from '../transfer.js';
import { Upload } from '../upload.js';
import { breather } from './breather.js';
import { localFailure } from './failures.js';
import { BLOCK_BYTES, factsOf, SourceFile } from './source-file.js';
import { escapeBytes, type LocalItem, type Pair, walkLocal } from './walk.js';

interface Source extends Pair {
  stats: Stats;
}

/** Stores local files or trees, naming their targets as cp does. A symlink given as a source is followed. */
export async function put(
  session: Session,
  locals: string[],
  remote: string,
  options: TransferOptions,
): Promise<TransferReport> {
  const sources = await session.within(options.signal, (signal) =>
    findSources(session, locals, remote, options, signal),
  );
  const tally = new Tally(
    sources.length === 1 ? present(sources[0]).remote : normalizePath(remote),
    options,
  );
  await Upload.run(session, tally, options.signal, async (upload) => {
    if (options.onProgress) void measure(session, sources, tally, upload.signal);
    for (const source of sources) {
      if (source.stats.isDirectory()) await addTree(session, upload, source, source.stats, tally);
      else await addLone(upload, source, source.stats);
    }
  });
  return tally.finish();
}

async function findSources(
  session: Session,
  locals: string[],
  remote: string,
  { recursive }: TransferOptions,
  signal: AbortSignal,
): Promise<Source[]> {
  const sources = locals.map((local) => ({ local, remote, stats: statSource(local) }));
  const folder = sources.find(({ stats }) => stats.isDirectory());
  if (folder && !recursive)
    throw new LanStoreError(
      'is-a-directory',
      `${folder.local} is a folder. Use -r to store it with all that it holds.`,
    );
  const path = normalizePath(remote);
  const found = await findIfThere(session, path, signal);
  const isFolder = found?.entry.type === 'directory';
  if (found && !isFolder && (folder || remote.endsWith('/') || sources.length > 1)) {
    throw new LanStoreError('not-a-directory', `${path} is a ${found.entry.type}, not a folder.`);
  }
  const taken = new Map<string, string>();
  for (const source of sources) {
    const name = basename(source.local);
    const goesInside = isFolder || sources.length > 1 || (remote.endsWith('/') && !folder);
    source.remote = goesInside && name !== '..' ? normalizePath(childPath(path, name)) : path;
    const twin = taken.get(nameKey(source.remote));
    if (twin !== undefined)
      throw new LanStoreError(
        'exists',
        `${twin} and ${source.local} would both be ${source.remote}.`,
      );
    taken.set(nameKey(source.remote), source.local);
  }
  await checkWritable(
    session,
    sources.map(({ remote: target, stats }) => ({
      path: target,
      bytes: stats.isFile() ? stats.size : 0,
    })),
    signal,
  );
  return sources;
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

/** A file, or a pipe or device that was named outright. */
async function addLone(upload: Upload, top: Pair, stats: Stats): Promise<void> {
  try {
    if (stats.isFile()) {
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

/** Adds up the sources beside the upload, which does not wait for it. */
async function measure(
  session: Session,
  sources: Source[],
  tally: Tally,
  signal: AbortSignal,
): Promise<void> {
  if (!sources.every(({ stats }) => stats.isFile() || stats.isDirectory())) return;
  const breathe = breather(session.clock);
  let totalBytes = sources.reduce((sum, { stats }) => sum + (stats.isFile() ? stats.size : 0), 0);
  for (const top of sources.filter(({ stats }) => stats.isDirectory()))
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
