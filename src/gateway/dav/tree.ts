/** The WebDAV methods that change the tree: MKCOL, DELETE, COPY and MOVE. */
import { posix } from 'node:path';
import { hasCode } from '../../base/errors.js';
import { MIB } from '../../base/limits.js';
import { isWithin, nameKey, rebased } from '../../base/paths.js';
import { copy, type Listed } from '../../client/index.js';
import { checkConditions } from '../http/conditions.js';
import { HttpError } from '../http/http-error.js';
import { ITEM_BYTES } from '../memory/memory-costs.js';
import { checkUnlocked, releaseLocks } from './locks.js';
import { propertyPages } from './properties.js';
import { checkParentOf, type DavRequest, depthOf, find, findOrFail, pathOfUrl } from './request.js';

/** The most entries that a copy has in memory: a page of a listing, and those that wait to be published. */
const MAX_COPYING_ENTRIES = 10_000;
/** The read-ahead of a copy into or out of an exposed or attached folder, whose bytes pass through the gateway. */
const MAX_COPYING_BYTES = 32 * MIB;

export async function mkcol(request: DavRequest): Promise<void> {
  const { exchange, bearer, path, signal } = request;
  if ((await exchange.text()) !== '') throw new HttpError(415, 'A MKCOL takes no body.');
  if (await find(request, path)) throw new HttpError(405, `${path} exists already.`);
  await Promise.all([checkParentOf(request, path), checkUnlocked(request, path, 'name')]);
  await bearer.remote.change({ kind: 'makeFolder', path, parents: false }, signal);
  exchange.answer(201);
}

export async function remove(request: DavRequest): Promise<void> {
  const { exchange, bearer, path, signal } = request;
  const { entry } = await findOrFail(request);
  if (entry.holds) depthOf(request, 'infinity');
  checkConditions(exchange, entry);
  const locks = await checkUnlocked(request, path, 'name');
  await bearer.remote.change({ kind: 'remove', path, recursive: true }, signal);
  await releaseLocks(request, locks);
  exchange.answer(204);
}

/** A file that replaces a file becomes its next version. Anything else at the destination goes to the trash. */
export async function copyOrMove(request: DavRequest): Promise<void> {
  const { exchange, saves, path, signal } = request;
  const { remote } = request.bearer;
  const isMove = exchange.method === 'MOVE';
  const destination = exchange.header('destination');
  if (destination === undefined) throw new HttpError(400, 'The Destination header is missing.');
  const to = pathOfUrl(request, destination);
  if (to === undefined)
    throw new HttpError(502, 'The destination is not below /dav/ on this gateway.');
  const [source, target] = await Promise.all([findOrFail(request), find(request, to)]);
  const isDeep =
    !source.entry.holds || depthOf(request, 'infinity', ...(isMove ? [] : ['0'])) !== '0';
  checkConditions(exchange, source.entry);
  // Two Unicode spellings are one name, so here the destination is the source itself and only its spelling changes.
  if (isMove && to !== path && nameKey(to) === nameKey(path)) {
    await checkUnlocked(request, path, 'name');
    await remote.change({ kind: 'move', path, to }, signal);
    exchange.answer(201);
    return;
  }
  if (isWithin(path, to) || (isDeep && isWithin(to, path)))
    throw new HttpError(403, 'The source and the destination overlap.');
  if (target && exchange.header('overwrite')?.toUpperCase() === 'F')
    throw new HttpError(412, `${to} exists already.`);
  const isVersion = source.entry.version !== undefined && target?.entry.version !== undefined;
  // The target would have to be removed for good first, yet the copy or move may then fail, or the source may be the
  // same storage under another path.
  if (target && !isVersion && (target.entry.outside ?? source.entry.outside))
    throw new HttpError(
      409,
      `${to} exists, and outside the cluster there is no trash. Remove it first.`,
    );
  const [locks] = await Promise.all([
    isMove ? checkUnlocked(request, path, 'name') : [],
    checkUnlocked(request, to, isVersion ? 'content' : 'name'),
    checkParentOf(request, to),
  ]);
  // Rights and quota are checked before the target is removed.
  await remote.checkWritable(
    [
      { path: to, bytes: isMove ? 0 : source.entry.size },
      ...(isMove ? [{ path: posix.dirname(path), bytes: 0 }] : []),
    ],
    signal,
  );

  if (!isMove) await reserveMemoryToCopy(request, source, to);

  if (target && !isVersion)
    await remote.change({ kind: 'remove', path: to, recursive: true }, signal);
  if (!isMove) await copyWithProperties(request, source, to, isDeep);
  else {
    // The dashboard sets this header, so that two renames by its user are not taken for a program's save.
    if (!target && exchange.header('x-lanstore-rename') === undefined)
      await saves.restoreHistory(request.bearer, source, to, signal);
    await move(request, source, to);
    saves.noteMove(source, to);
    await releaseLocks(request, locks);
  }
  exchange.answer(target ? 204 : 201);
}

async function move(request: DavRequest, source: Listed, to: string): Promise<void> {
  const { path, signal } = request;
  const { remote } = request.bearer;
  try {
    await remote.change({ kind: 'move', path, to, asVersion: true }, signal);
  } catch (error) {
    // A move into other storage falls back to copying and removing, but not if the source contains a portal: removing a
    // portal only withdraws it.
    if (
      !hasCode(error, 'outside') ||
      (await remote.outside.roots(signal)).some((root) => isWithin(root, path))
    )
      throw error;
    // Removing a source outside the cluster is unsafe: its owner may have files there that no listing shows, or be
    // changing them.
    if (source.entry.outside)
      throw new HttpError(
        502,
        `${path} and ${to} are not in the same storage. Copy it, and then remove it.`,
      );
    await reserveMemoryToCopy(request, source, to);
    await copyWithProperties(request, source, to, true);
    await remote.change({ kind: 'remove', path, recursive: true }, signal);
  }
}

async function reserveMemoryToCopy(
  { bearer: { remote }, exchange, signal }: DavRequest,
  { path, entry }: Listed,
  to: string,
): Promise<void> {
  const isReadAndWritten = await remote.touchesPortal([path, to], signal);
  const entries = entry.holds ? entry.holds.files + entry.holds.folders : 0;
  const bytes = entry.holds ? Infinity : 2 * entry.size;
  exchange.account.reserve(
    ITEM_BYTES * Math.min(entries, MAX_COPYING_ENTRIES) +
      (isReadAndWritten ? Math.min(bytes, MAX_COPYING_BYTES) : 0),
  );
}

async function copyWithProperties(
  request: DavRequest,
  source: Listed,
  to: string,
  isDeep: boolean,
): Promise<void> {
  const { signal } = request;
  const { remote } = request.bearer;
  if (isDeep) await copy(remote, source.path, to, { recursive: true, signal });
  else await remote.change({ kind: 'makeFolder', path: to, parents: false }, signal);
  if ((await remote.lookUp({ path: to }, signal)).entry.outside) return;
  const below =
    isDeep && source.entry.holds
      ? remote.entriesBelow(source, { signal, descends: ({ entry }) => !entry.outside })
      : [];
  const pages = propertyPages(request, source, below, (entry) => entry.hasProperties);
  for await (const { page, stored } of pages)
    for (const { path, entry } of page) {
      const properties = stored.get(entry);
      if (properties)
        await remote.change(
          { kind: 'describe', path: rebased(path, source.path, to), properties },
          signal,
        );
    }
}
