import { createReadStream, lstatSync, type Stats, statSync } from 'node:fs';
import { basename } from 'node:path';
import { hasCode, LanStoreError, present } from '../../../base/errors.js';
import { childPath, nameKey, normalizePath, splitPath } from '../../../base/paths.js';
import type { Backend, Sink } from '../../backend/backend.js';
import { findIfThere, pathFor } from '../../backend/resolve.js';
import type { Session } from '../../cluster/session.js';
import {
  TransferTracker,
  type TransferOptions,
  type TransferReport,
} from '../../backend/transfer.js';
import { createYielder } from './yielder.js';
import { localFailure } from './failures.js';
import { factsOf, fileSource, linkTargetOf } from './source-file.js';
import { type LocalItem, type PathPair, walkLocal } from './walk.js';

interface PutSource extends PathPair {
  stats: Stats;
  /** The source's own name, in case the target, which is not known to be a folder, turns out to be one. */
  name?: string;
}

/** Stores local files or trees, naming their targets as cp does. A symlink given as a source is followed. */
export async function put(
  backend: Backend,
  locals: string[],
  typed: string,
  options: TransferOptions,
): Promise<TransferReport> {
  const { session } = backend;
  const remote = await session.within(options.signal, (signal) => pathFor(backend, typed, signal));
  const sources = await session.within(options.signal, (signal) =>
    findSources(backend, locals, remote, options, signal),
  );
  const target = sources.length === 1 ? present(sources[0]).remote : normalizePath(remote);
  const tracker = new TransferTracker(target, options);
  await backend.save(tracker, options.signal, async (sink) => {
    if (options.onProgress) void measure(session, sources, tracker, sink.signal);
    for (const source of sources) {
      if (source.stats.isDirectory()) await addTree(session, sink, source, tracker);
      else await addSingle(sink, source, tracker);
    }
  });
  return tracker.finish();
}

async function findSources(
  backend: Backend,
  locals: string[],
  remote: string,
  { recursive }: TransferOptions,
  signal: AbortSignal,
): Promise<PutSource[]> {
  const sources = locals.map((local): PutSource => ({ local, remote, stats: statSource(local) }));
  const folder = sources.find(({ stats }) => stats.isDirectory());
  if (folder && !recursive)
    throw new LanStoreError(
      'is-a-directory',
      `${folder.local} is a folder. Use -r to store it with all that it holds.`,
    );
  const path = normalizePath(remote);
  const found = await findIfThere(backend, path, signal);
  const isFolder = found?.entry.type === 'directory';
  if (found && !isFolder && (folder || remote.endsWith('/') || sources.length > 1)) {
    throw new LanStoreError('not-a-directory', `${path} is a ${found.entry.type}, not a folder.`);
  }
  const taken = new Map<string, string>();
  for (const source of sources) {
    const name = basename(source.local);
    const goesInside = isFolder || sources.length > 1 || (remote.endsWith('/') && !folder);
    source.remote = goesInside && name !== '..' ? normalizePath(childPath(path, name)) : path;
    source.name = goesInside ? undefined : name;
    const other = taken.get(nameKey(source.remote));
    if (other !== undefined)
      throw new LanStoreError(
        'exists',
        `${other} and ${source.local} would both be ${source.remote}.`,
      );
    taken.set(nameKey(source.remote), source.local);
  }
  await backend.checkWritable(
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

/** Adds a source that is no folder: a file, a pipe or a device. */
async function addSingle(sink: Sink, top: PutSource, tracker: TransferTracker): Promise<void> {
  if (top.stats.isFile())
    return sink.addFile({ ...fileSource(top, true, tracker), name: top.name });
  try {
    const stream = createReadStream(top.local, { signal: sink.signal });
    await sink.addStream(top.remote, stream, { mtimeMs: Date.now(), executable: false });
  } catch (error) {
    throw localFailure('read', top.local, error);
  }
}

async function addTree(
  session: Session,
  sink: Sink,
  top: PutSource,
  tracker: TransferTracker,
): Promise<void> {
  const yieldIfDue = createYielder(session.clock);
  await addFolder(sink, top, top.stats);
  for (const item of walkLocal(top)) {
    await yieldIfDue();
    try {
      await addItem(sink, item, tracker);
    } catch (error) {
      // With the journal's disk full, the rest would fail too.
      if (sink.signal.aborted || hasCode(error, 'no-space')) throw error;
      tracker.leaveOut(item.local, localFailure('read', item.local, error));
    }
  }
}

async function addItem(sink: Sink, item: LocalItem, tracker: TransferTracker): Promise<void> {
  splitPath(item.remote);
  switch (item.kind) {
    case 'problem':
      throw item.error;
    case 'file':
      return sink.addFile(fileSource(item, false, tracker));
    case 'directory':
      return addFolder(sink, item, lstatSync(item.local));
    case 'symlink': {
      const target = linkTargetOf(item.local);
      const { mtimeMs } = factsOf(lstatSync(item.local));
      return sink.add({ kind: 'putSymlink', path: item.remote, target, mtimeMs });
    }
  }
}

function addFolder(sink: Sink, { remote }: PathPair, stats: Stats): Promise<void> {
  const { mtimeMs } = factsOf(stats);
  return sink.add({ kind: 'makeFolder', path: remote, parents: true, mtimeMs });
}

/** Computes the total for the progress report. It runs beside the upload, which does not wait for it. */
async function measure(
  session: Session,
  sources: PutSource[],
  tracker: TransferTracker,
  signal: AbortSignal,
): Promise<void> {
  if (!sources.every(({ stats }) => stats.isFile() || stats.isDirectory())) return;
  const yieldIfDue = createYielder(session.clock);
  let totalBytes = sources.reduce((sum, { stats }) => sum + (stats.isFile() ? stats.size : 0), 0);
  for (const top of sources.filter(({ stats }) => stats.isDirectory()))
    for (const item of walkLocal(top)) {
      await yieldIfDue();
      if (signal.aborted) return;
      try {
        if (item.kind === 'file') totalBytes += lstatSync(item.local).size;
      } catch {
        // The upload reports this file when it gets there.
      }
    }
  tracker.expect(totalBytes);
}
