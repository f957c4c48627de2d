/**
 * Wraps a backend so that exposed and attached paths work like any other. The inner backend is asked
 * first, and what it marks or refuses as `outside` goes to the portal's owner. The only state is
 * whether the cluster has portals, so that a write to one without any costs no further call.
 */
import { hasCode, LanStoreError } from '../../base/errors.js';
import { childPath, isWithin, normalizePath } from '../../base/paths.js';
import type { Backend, Change, TreeCopy } from '../backend/backend.js';
import type { ContentPiece, DownloadOptions, WantedContent } from '../backend/content.js';
import {
  rejectPlaceholder,
  isPlaceholder,
  type Listed,
  type LookupTarget,
  type Walk,
} from '../backend/entries.js';
import type { TransferTracker } from '../backend/transfer.js';
import type { Session } from '../cluster/session.js';
import { rangeOf } from '../files/streams.js';
import { OutsideSink } from './outside-sink.js';
import { PortalClient } from './portal-client.js';

export class OutsideBackend implements Backend {
  readonly uncached = this;
  readonly session: Session;
  readonly outside: PortalClient;
  #hasPortals = false;

  constructor(private readonly inner: Backend) {
    this.session = inner.session;
    this.outside = new PortalClient(inner.session);
  }

  /**
   * Returns the paths of the portals. It asks the cluster only if the last `checkWritable` found that there are any.
   */
  async portalsIfAny(signal: AbortSignal): Promise<string[]> {
    return this.#hasPortals ? this.outside.roots(signal) : [];
  }

  async lookUp(target: LookupTarget, signal: AbortSignal): Promise<Listed> {
    const listed = await this.inner.lookUp(target, signal).catch((error: unknown) => {
      if (!hasCode(error, 'outside')) throw error;
    });
    if (listed && (!listed.entry.outside || listed.isRemoved)) return listed;
    const path = listed?.path ?? normalizePath(target.path);
    if (target.version !== undefined)
      throw new LanStoreError('outside', `${path} lies outside the cluster, and has no versions.`);
    return this.outside.lookUp(path, signal);
  }

  /** The entries that lie outside the cluster come last. */
  async *entriesBelow(top: Listed, walk: Walk): AsyncGenerator<Listed> {
    const { signal } = walk;
    const outer = top.entry.outside ? [top] : [];
    const descends = (folder: Listed): boolean => {
      const isWanted = walk.descends(folder);
      if (isWanted && folder.entry.outside) outer.push(folder);
      return isWanted && !folder.entry.outside;
    };
    if (!top.entry.outside)
      for await (const listed of this.inner.entriesBelow(top, { ...walk, descends }))
        yield await this.#resolvePlaceholder(listed, signal);
    for (let next; (next = outer.shift());) {
      const { path } = next;
      const entries = await this.outside.list(path, signal).catch((error: unknown) => {
        const isGap = path !== top.path && hasCode(error, 'owner-away', 'denied', 'not-found');
        if (!isGap || !walk.onGap) throw error;
        walk.onGap(path, error);
      });
      if (!entries) continue;
      walk.onListing?.({
        kind: 'partial',
        entries,
        folder: { path, id: next.entry.id },
        position: { epoch: 0, slot: 0 },
        isLast: true,
        stale: false,
      });
      for (const entry of entries) {
        const child = { path: childPath(path, entry.name), entry, stale: false };
        const listed = await this.#resolvePlaceholder(child, signal);
        yield listed;
        if (entry.holds) descends(listed);
      }
    }
  }

  async *read<W extends WantedContent>(
    all: AsyncIterable<W> | Iterable<W>,
    options: DownloadOptions,
  ): AsyncGenerator<ContentPiece<W>> {
    const outer: W[] = [];
    async function* inside(): AsyncGenerator<W> {
      for await (const wanted of all) {
        if (wanted.file?.entry.outside) outer.push(wanted);
        else yield wanted;
      }
    }
    yield* this.inner.read(inside(), options);
    for (const wanted of outer) yield* this.outside.read(wanted, options.signal);
  }

  checkWritable: Backend['checkWritable'] = async (targets, signal) => {
    const check = await this.inner.checkWritable(targets, signal);
    this.#hasPortals = check.hasPortals;
    return check;
  };

  save: Backend['save'] = (tracker, signal, fill, isPlain) => {
    const route: typeof fill = async (sink) => {
      const roots = await this.portalsIfAny(sink.signal);
      await fill(roots.length > 0 ? new OutsideSink(sink, this.outside, roots, tracker) : sink);
    };
    return this.inner.save(tracker, signal, route, isPlain);
  };

  async change(change: Change, signal: AbortSignal): Promise<void> {
    await this.inner.change(change, signal).catch((error: unknown) => {
      if (hasCode(error, 'outside')) return this.outside.change(change, signal);
      throw error;
    });
  }

  /** A copy to or from an outside path cannot share contents, so its bytes are read and written. */
  async copy(copy: TreeCopy, tracker: TransferTracker, signal: AbortSignal): Promise<void> {
    if (!(await this.touchesPortal([copy.from, copy.to], signal)))
      return this.inner.copy(copy, tracker, signal);
    await this.save(tracker, signal, async (sink) => {
      for await (const { source, operation } of copy.items) {
        rejectPlaceholder(source);
        if (operation.kind === 'linkFile') {
          const { path, mtimeMs, executable } = operation;
          const blocks = rangeOf(this, source, 0, source.entry.size, signal);
          await sink.addStream(path, blocks, { mtimeMs, executable });
        } else await sink.add(operation);
      }
    });
  }

  update: Backend['update'] = (update, signal) => this.inner.update(update, signal);

  publish: Backend['publish'] = (operation, signal) => this.inner.publish(operation, signal);

  /** Whether one of these paths is at, below or above a portal. */
  async touchesPortal(paths: string[], signal: AbortSignal): Promise<boolean> {
    const roots = await this.portalsIfAny(signal);
    return roots.some((root) => paths.some((path) => isWithin(path, root) || isWithin(root, path)));
  }

  /** Asks the owner for a file that is exposed by itself, since only the owner knows its size. */
  async #resolvePlaceholder(listed: Listed, signal: AbortSignal): Promise<Listed> {
    return isPlaceholder(listed.entry) && listed.entry.outside === 'online'
      ? this.outside.lookUp(listed.path, signal)
      : listed;
  }
}
