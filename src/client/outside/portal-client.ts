/**
 * The file operations for paths that are exposed or attached. It keeps no state: for each operation the leader checks
 * the right and issues a ticket, and the portal's owner does the work.
 */
import { posix } from 'node:path';
import { unwatched } from '../../base/deferred.js';
import { hasCode, LanStoreError, present } from '../../base/errors.js';
import { movesInside } from '../../base/file-rules.js';
import { derive } from '../../base/hash.js';
import { UUID_BYTES } from '../../base/ids.js';
import { childPath, nameKey, normalizePath, pathOf, splitPath } from '../../base/paths.js';
import type { ResponseOf } from '../../protocol/calls.js';
import {
  type ExportOperation,
  OUTSIDE_BLOCK_BYTES,
  OUTSIDE_PAGE_ITEMS,
  type OutsideItem,
} from '../../protocol/calls/portal-calls.js';
import type { OperationOf } from '../../protocol/operations.js';
import type { Entry } from '../../protocol/records.js';
import { KEY_BYTES } from '../../security/keys.js';
import type { Blocks, Change, FileAttributes } from '../backend/backend.js';
import type { ContentPiece, WantedContent } from '../backend/content.js';
import { type Listed, ownerAway } from '../backend/entries.js';
import { listingsOf } from '../read/listing.js';
import { Session } from '../cluster/session.js';
import { changedMeanwhile, openBlock, sealBlock } from './export-backend.js';

/** This many blocks of one file are in flight at once. */
const READ_AHEAD = 4;
/** A listing fails beyond this many entries, so that an owner cannot make it endless. */
const MAX_OUTSIDE_ENTRIES = 1_000_000;

type Portal = NonNullable<ResponseOf<'findPortal'>['portal']> & {
  path: string;
  /** The right that its ticket is for. It is undefined on the retry after a renewal, so that there is only one. */
  access: 'read' | 'write' | undefined;
};

export class PortalClient {
  constructor(private readonly session: Session) {}

  /** Returns the paths of the portals. */
  async roots(signal: AbortSignal): Promise<string[]> {
    return (await this.session.link.lookup('listPortals', {}, signal)).paths;
  }

  async lookUp(path: string, signal: AbortSignal): Promise<Listed> {
    const portal = await this.#find(path, 'read', signal);
    try {
      const { items } = await this.#run(portal, { kind: 'stat' }, signal);
      const entry = entryOf(portal.id, portal.place.path, path, present(items[0]));
      return { path, entry, stale: false };
    } catch (error) {
      // The catalog has an entry, since the path is a portal itself or leads to one.
      if (!portal.known || !hasCode(error, 'owner-away', 'not-found')) throw error;
      return {
        path,
        entry: { ...portal.known, outside: error.code === 'owner-away' ? 'offline' : 'online' },
        stale: false,
      };
    }
  }

  /** Lists a folder, sorted by name. A portal inside it hides whatever the owner has under the same name. */
  async list(path: string, signal: AbortSignal): Promise<Entry[]> {
    const portal = await this.#find(path, 'read', signal);
    const entries = new Map<string, Entry>();
    const inner: Entry[] = [];
    const known = portal.known ? [{ path, id: portal.known.id }] : [];
    for await (const listing of listingsOf(this.session, known, 0, signal))
      inner.push(...listing.entries);
    try {
      for (let after = '', count = OUTSIDE_PAGE_ITEMS; count === OUTSIDE_PAGE_ITEMS;) {
        const { items } = await this.#run(portal, { kind: 'list', after }, signal);
        if (items.some(({ name }) => name <= after) || entries.size > MAX_OUTSIDE_ENTRIES)
          throw new LanStoreError('limit-exceeded', `The listing of ${path} has no end.`);
        for (const item of items) {
          const innerPath = childPath(portal.place.path, item.name);
          const entry = entryOf(portal.id, innerPath, childPath(path, item.name), item);
          entries.set(nameKey(item.name), entry);
        }
        after = items.at(-1)?.name ?? '';
        count = items.length;
      }
    } catch (error) {
      if (inner.length === 0 || !hasCode(error, 'not-found', 'not-a-directory')) throw error;
    }
    for (const entry of inner)
      if (entry.outside ?? !entries.get(nameKey(entry.name))?.holds)
        entries.set(nameKey(entry.name), { ...entry, outside: entry.outside ?? 'online' });
    return [...entries]
      .sort(([a], [b]) => Buffer.from(a).compare(Buffer.from(b)))
      .map(([, entry]) => entry);
  }

  async *read<W extends WantedContent>(
    wanted: W,
    signal: AbortSignal | undefined,
  ): AsyncGenerator<ContentPiece<W>> {
    const { session } = this;
    const scope = session.scope(signal);
    const ahead: Promise<Buffer>[] = [];
    try {
      const portal = await this.#find(present(wanted.file).path, 'read', scope.signal);
      const fetch = async (start: number): Promise<Buffer> => {
        const key = session.random.bytes(KEY_BYTES);
        const bytes = Math.min(OUTSIDE_BLOCK_BYTES, wanted.end - start);
        const operation = { kind: 'read', stamp: wanted.version, start, bytes, key } as const;
        const block = openBlock((await this.#run(portal, operation, scope.signal)).body, key);
        if (block.length === bytes) return block;
        throw changedMeanwhile();
      };
      for (let asked = wanted.start, done = wanted.start; done < wanted.end;) {
        for (
          ;
          ahead.length < (done === wanted.start ? 1 : READ_AHEAD) && asked < wanted.end;
          asked += OUTSIDE_BLOCK_BYTES
        )
          ahead.push(unwatched(fetch(asked)));
        const block = await present(ahead.shift());
        yield { wanted, data: [block], isLast: (done += block.length) === wanted.end };
      }
    } catch (error) {
      if (!(error instanceof LanStoreError) || scope.signal.aborted) throw error;
      yield { wanted, error };
    } finally {
      scope.end();
    }
  }

  /** Writes a file block by block, and returns its size. */
  async write(
    path: string,
    blocks: Blocks,
    facts: FileAttributes,
    signal: AbortSignal,
    onSent?: (bytes: number) => void,
  ): Promise<number> {
    const { random } = this.session;
    const portal = await this.#find(path, 'write', signal);
    const upload = random.bytes(16);
    let start = 0;
    let held = Buffer.alloc(0);
    const send = async (isLast: boolean): Promise<void> => {
      const key = random.bytes(KEY_BYTES);
      const block = held.subarray(0, OUTSIDE_BLOCK_BYTES);
      await this.#run(
        portal,
        { kind: 'write', upload, start, key, facts: isLast ? facts : undefined },
        signal,
        sealBlock(block, key),
      );
      start += block.length;
      held = held.subarray(block.length);
      onSent?.(block.length);
    };
    try {
      for await (const block of blocks)
        for (held = Buffer.concat([held, block]); held.length > OUTSIDE_BLOCK_BYTES;)
          await send(false);
    } catch (error) {
      // A block at the wrong offset makes the owner drop the upload.
      const key = random.bytes(KEY_BYTES);
      if (start > 0)
        await this.#run(
          portal,
          { kind: 'write', upload, start: start + 1, key },
          this.session.signal,
          sealBlock(Buffer.alloc(0), key),
        ).catch(() => undefined);
      throw error;
    }
    await send(true);
    return start;
  }

  async change(change: Change, signal: AbortSignal): Promise<void> {
    if (change.kind === 'putSymlink')
      throw new LanStoreError(
        'denied',
        `${change.path} lies outside the cluster, where no symlink can be made.`,
      );
    if (change.kind === 'move') return this.#move(change, signal);
    if (change.kind === 'describe' && change.properties.length > 0)
      throw new LanStoreError(
        'denied',
        `${change.path} lies outside the cluster, where no properties are kept.`,
      );
    await this.#run(await this.#find(change.path, 'write', signal), change, signal);
  }

  async #move({ path, to: typed }: OperationOf<'move'>, signal: AbortSignal): Promise<void> {
    const across = new LanStoreError(
      'outside',
      `${path} and ${typed} are not in the same storage. Copy it with cp, and then remove it.`,
    );
    const inOne = (one: string): Promise<Portal> =>
      this.#find(one, 'write', signal).catch((error: unknown) => {
        throw hasCode(error, 'outdated') ? across : error;
      });
    const source = await inOne(path);
    const to = normalizePath(typed);
    await inOne(to);
    // A bad path to the target is left for the owner to report, after it has checked the source.
    const named = await this.lookUp(to, signal).catch((error: unknown) => {
      if (!hasCode(error, 'not-found', 'not-a-directory')) throw error;
    });
    const isInside = movesInside(
      typed.endsWith('/'),
      named?.entry.type,
      nameKey(to) === nameKey(path),
    );
    const target = await inOne(isInside ? normalizePath(childPath(to, posix.basename(path))) : to);
    if (!source.id.equals(target.id) || source.known?.outside) throw across;
    await this.#run(source, { kind: 'move', to: target.place }, signal);
  }

  async #find(path: string, access: 'read' | 'write', signal: AbortSignal): Promise<Portal> {
    const { portal } = await this.session.link.lookup('findPortal', { path, access }, signal);
    if (portal) return { ...portal, path, access };
    throw new LanStoreError('outdated', `${path} is no longer exposed or attached. Try again.`);
  }

  async #run(
    portal: Portal,
    operation: ExportOperation,
    signal: AbortSignal,
    body?: Buffer,
  ): Promise<ResponseOf<'runErrand'> & { body: Buffer }> {
    const { id, place, owner, path } = portal;
    if (!owner) throw ownerAway(path);
    try {
      return await this.session.link.askHolder(
        { contact: owner },
        'runErrand',
        { portal: id, place, operation },
        { body, signal },
      );
    } catch (error) {
      if (!(error instanceof LanStoreError) || signal.aborted) throw error;
      if (error.code === 'ticket-expired' && portal.access) {
        portal.place = (await this.#find(path, portal.access, signal)).place;
        return this.#run({ ...portal, access: undefined }, operation, signal, body);
      }
      throw error.code === 'unreachable'
        ? ownerAway(path)
        : new LanStoreError(error.code, withFullPath(error.message, portal));
    }
  }
}

/**
 * Rewrites the path in an owner's error message, since the owner knows only paths within the portal. A refusal by the
 * file rules begins with a path, which need not be the one that was asked for.
 */
function withFullPath(message: string, { path, place }: Portal): string {
  if (place.path === '/') return message;
  if (!/^\/\S/.test(message)) return message.replace(place.path, () => path);
  return pathOf(splitPath(path).slice(0, -splitPath(place.path).length)) + message;
}

/** Builds the entry for an owner's item. `innerPath` is its path within the portal, and `path` that in the store. */
function entryOf(
  portal: Buffer,
  innerPath: string,
  path: string,
  { type, size, mtimeMs, executable, target, stamp }: OutsideItem,
): Entry {
  const id =
    innerPath === '/'
      ? portal
      : derive('outside id', portal, Buffer.from(nameKey(innerPath))).subarray(0, UUID_BYTES);
  const entry: Entry = {
    id,
    name: posix.basename(path),
    type,
    size: type === 'file' ? size : 0,
    mtimeMs,
    slot: 1,
    outside: 'online',
  };
  if (type === 'directory') return { ...entry, holds: { files: 0, folders: 0 } };
  return type === 'file'
    ? { ...entry, version: { id: stamp, number: 1, executable } }
    : { ...entry, target: target ?? '?' };
}
