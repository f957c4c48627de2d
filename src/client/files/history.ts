import { LanStoreError, present } from '../../base/errors.js';
import { formatUuid, parseUuidPath } from '../../base/ids.js';
import { MAX_PATH_BYTES } from '../../base/limits.js';
import {
  childPath,
  isTooLong,
  isWithin,
  normalizePath,
  rebased,
  shortenedPath,
} from '../../base/paths.js';
import type { ResponseOf } from '../../protocol/calls.js';
import { PAGE_ITEMS } from '../../protocol/calls/declare.js';
import { type FileInfo, toFileInfo } from './file-info.js';
import { checkKnown, type Listed, targetFields } from '../backend/entries.js';
import { findIfThere, pathFor } from '../backend/resolve.js';
import { lookUp } from '../read/listing.js';
import type { PendingOperation } from '../write/publisher.js';
import type { Remote } from '../remote.js';
import { rangeOf } from './streams.js';
import { TransferTracker, type TransferOptions, type TransferReport } from '../backend/transfer.js';
import { writeDurably } from '../write/acknowledge.js';

/** Old versions, the trash, and copies that move no data. */

export interface VersionInfo {
  /** It never changes. Those that have been dropped leave gaps. */
  version: number;
  id: string;
  /** The version that it was made from. Two with one parent were made without knowing of each other. */
  parent: string | null;
  size: number;
  blake3: string | null;
  mtime: Date;
  saved: Date;
  user: string;
}

export interface TrashInfo extends FileInfo {
  removed: Date;
}

export async function versions(
  { session }: Remote,
  path: string,
  signal: AbortSignal | undefined,
): Promise<VersionInfo[]> {
  const target = isTooLong(path)
    ? `uuid:${formatUuid((await session.within(signal, (within) => lookUp(session, { path }, within))).entry.id)}`
    : path;
  const all: VersionInfo[] = [];
  for (let count = PAGE_ITEMS; count === PAGE_ITEMS;) {
    const page = await session.lookup(
      'listVersions',
      { ...targetFields({ path: target, inTrash: true }), after: all.at(-1)?.version ?? 0 },
      signal,
    );
    count = page.versions.length;
    for (const { number, id, parent, size, blake3, mtimeMs, createdMs, user } of page.versions)
      all.push({
        version: number,
        id: formatUuid(id),
        parent: parent ? formatUuid(parent) : null,
        size,
        blake3: blake3?.toString('hex') ?? null,
        mtime: new Date(mtimeMs),
        saved: new Date(createdMs),
        user,
      });
  }
  return all;
}

export async function* trash(
  { session }: Remote,
  path: string,
  signal: AbortSignal | undefined,
): AsyncGenerator<TrashInfo> {
  for (let after: ResponseOf<'listTrash'>['next'] = { removedMs: 0, number: 0 }; after;) {
    const page: ResponseOf<'listTrash'> = await session.lookup(
      'listTrash',
      { path: normalizePath(path), after },
      signal,
    );
    for (const item of page.items)
      yield { ...toFileInfo({ ...item, stale: false }), removed: new Date(item.removedMs) };
    after = page.next;
  }
}

/** Returns where it is now. */
export async function restore(
  remote: Remote,
  typed: string,
  number: number | undefined,
  signal: AbortSignal,
): Promise<string> {
  const { path, entry, isRemoved } = await remote.lookUp(
    { path: typed, version: number, inTrash: true },
    signal,
  );
  const namesVersion =
    number !== undefined || (entry.version && parseUuidPath(typed)?.equals(entry.version.id));
  if (!isRemoved && !namesVersion)
    throw new LanStoreError(
      'exists',
      `${path} is there. ${entry.version ? 'Name an earlier version with --version, or see' : 'For what has been removed in it, see'} "lanstore trash".`,
    );
  const version = namesVersion ? entry.version?.id : undefined;
  return present(
    await remote.publish(
      { kind: 'restore', path: shortenedPath(path), entry: entry.id, version },
      signal,
    ),
  ).path;
}

/** Names its target as cp does. */
export async function copy(
  remote: Remote,
  from: string,
  typedTarget: string,
  options: TransferOptions & { version?: number | undefined; signal: AbortSignal },
): Promise<TransferReport> {
  const { signal } = options;
  const top = await remote.lookUp({ path: from, version: options.version }, signal);
  const isFolder = top.entry.type === 'directory';
  if (isFolder && !options.recursive)
    throw new LanStoreError(
      'is-a-directory',
      `${top.path} is a folder. Use -r to copy it with all that it holds.`,
    );
  const to = await pathFor(remote, typedTarget, signal);
  const found = await findIfThere(remote, normalizePath(to), signal);
  const goesInside =
    (found?.entry.type === 'directory' || (to.endsWith('/') && !isFolder)) &&
    !/\/\.\/*$/.test(from) &&
    top.entry.name !== '';
  const target = goesInside ? childPath(normalizePath(to), top.entry.name) : normalizePath(to);
  if (
    isWithin(target, top.path) &&
    (isFolder || (options.version === undefined && !parseUuidPath(from)))
  )
    throw new LanStoreError('invalid-argument', `${top.path} cannot be copied into itself.`);
  await remote.checkWritable([{ path: target, bytes: isFolder ? 0 : top.entry.size }], signal);

  const tracker = new TransferTracker(target, options);
  const pathOfCopy = (source: string): string => rebased(source, top.path, target);
  const roots = remote.hasPortals ? await remote.outside.roots(signal) : [];
  if (
    roots.some((root) =>
      [top.path, target].some((path) => isWithin(path, root) || isWithin(root, path)),
    )
  )
    return copyBytes(remote, top, pathOfCopy, tracker, signal);
  const copyOf = ({
    path: source,
    entry: { version, target: link, mtimeMs, size },
  }: Listed): PendingOperation => {
    const path = pathOfCopy(source);
    if (version)
      return {
        kind: 'linkFile',
        path,
        source: version.id,
        mtimeMs,
        executable: version.executable,
        origin: { size },
      };
    return link === undefined
      ? { kind: 'makeFolder', path, parents: true, mtimeMs }
      : { kind: 'putSymlink', path, target: link, mtimeMs };
  };
  const onOutcome = tracker.countPublished.bind(tracker);
  await writeDurably(remote.session, { signal, onOutcome }, async (upload) => {
    await upload.add(copyOf(top));
    if (!isFolder) return;
    for await (const listed of remote.entriesBelow(top, { signal, descends: () => true })) {
      const operation = copyOf(listed);
      if (Buffer.byteLength(operation.path) <= MAX_PATH_BYTES) await upload.add(operation);
      else
        tracker.leaveOut(
          listed.path,
          new LanStoreError(
            'limit-exceeded',
            `The path of the copy of ${listed.path} would be too long.`,
          ),
        );
    }
  });
  return tracker.finish();
}

/** To or from outside the cluster, the bytes have to travel. */
async function copyBytes(
  remote: Remote,
  top: Listed,
  pathOfCopy: (source: string) => string,
  tracker: TransferTracker,
  signal: AbortSignal,
): Promise<TransferReport> {
  await remote.save(tracker, signal, async (sink) => {
    const add = async (listed: Listed): Promise<void> => {
      const path = pathOfCopy(listed.path);
      const { version, target, mtimeMs, size } = listed.entry;
      checkKnown(listed);
      if (version)
        await sink.addStream(path, rangeOf(remote, listed, 0, size, signal), {
          mtimeMs,
          executable: version.executable,
        });
      else
        await sink.add(
          target === undefined
            ? { kind: 'makeFolder', path, parents: true, mtimeMs }
            : { kind: 'putSymlink', path, target, mtimeMs },
        );
    };
    await add(top);
    if (top.entry.holds)
      for await (const listed of remote.entriesBelow(top, { signal, descends: () => true }))
        await add(listed);
  });
  return tracker.finish();
}
