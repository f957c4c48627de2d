import { hasCode, LanStoreError } from '../base/errors.js';
import { childPath, normalizePath } from '../base/paths.js';
import { MAX_CHECKED_WRITES } from '../protocol/calls/access-calls.js';
import type { MergeNote, Operation } from '../protocol/operations.js';
import type { Backend, Change, Sink } from './backend/backend.js';
import { Downloader } from './read/download.js';
import type { DownloadOptions, ContentPiece, WantedContent } from './backend/content.js';
import { entriesBelow, lookUp } from './read/listing.js';
import { isPlaceholder, type Listed, type LookupTarget, type Walk } from './backend/entries.js';
import { OutsideSink } from './outside/outside-sink.js';
import { Outside } from './outside/outside.js';
import { PackReader } from './read/pack-reader.js';
import { saveAll } from './write/saver.js';
import type { Session } from './cluster/session.js';
import type { TransferTracker } from './backend/transfer.js';

/** The cluster itself, with no cache. */
export class Remote implements Backend {
  readonly downloader: Downloader;
  readonly outside: Outside;
  /** As of the last check of a write, which comes before every save. */
  hasPortals = false;

  constructor(readonly session: Session) {
    this.downloader = new Downloader(session, new PackReader(session));
    this.outside = new Outside(session);
  }

  async lookUp(target: LookupTarget, signal: AbortSignal): Promise<Listed> {
    const listed = await lookUp(this.session, target, signal).catch((error: unknown) => {
      if (hasCode(error, 'outside')) return undefined;
      throw error;
    });
    if (listed && (!listed.entry.outside || listed.isRemoved)) return listed;
    const path = listed?.path ?? normalizePath(target.path);
    if (target.version !== undefined)
      throw new LanStoreError('outside', `${path} lies outside the cluster, and has no versions.`);
    return this.outside.lookUp(path, signal);
  }

  /** What is in a folder, level by level, each folder's entries together and by name. What lies outside comes last. */
  async *entriesBelow(top: Listed, walk: Walk): AsyncGenerator<Listed> {
    const outer = top.entry.outside ? [top] : [];
    const descends = (folder: Listed): boolean => {
      const isWanted = walk.descends(folder);
      if (isWanted && folder.entry.outside) outer.push(folder);
      return isWanted && !folder.entry.outside;
    };
    if (!top.entry.outside)
      for await (const listed of entriesBelow(this.session, top, { ...walk, descends }))
        yield await this.#asItIs(listed, walk.signal);
    for (let next; (next = outer.shift());) {
      const {
        path,
        entry: { id },
      } = next;
      const entries = await this.outside.list(path, walk.signal).catch((error: unknown) => {
        if (
          path === top.path ||
          !walk.onGap ||
          !hasCode(error, 'owner-away', 'denied', 'not-found')
        )
          throw error;
        walk.onGap(path, error);
      });
      if (entries)
        walk.onListing?.({
          kind: 'way',
          entries,
          folder: { path, id },
          position: { epoch: 0, slot: 0 },
          isLast: true,
          stale: false,
        });
      for (const entry of entries ?? []) {
        const listed = await this.#asItIs(
          { path: childPath(path, entry.name), entry, stale: false },
          walk.signal,
        );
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
    async function* inner(): AsyncGenerator<W> {
      for await (const wanted of all) {
        if (wanted.file?.entry.outside) outer.push(wanted);
        else yield wanted;
      }
    }
    yield* this.downloader.read(inner(), options);
    for (const wanted of outer) yield* this.outside.read(wanted, options.signal);
  }

  /** The commit decides, so a long list is checked only at its start. */
  async checkWritable(
    targets: { path: string; bytes: number }[],
    signal: AbortSignal,
  ): Promise<void> {
    this.hasPortals = (
      await this.session.link.lookup(
        'checkWrite',
        { targets: targets.slice(0, MAX_CHECKED_WRITES) },
        signal,
      )
    ).hasPortals;
  }

  save(
    tracker: TransferTracker,
    signal: AbortSignal | undefined,
    fill: (sink: Sink) => Promise<void>,
    isPlain?: boolean,
  ): Promise<void> {
    return saveAll(this, tracker, { signal, isPlain }, async (sink) =>
      fill(
        this.hasPortals
          ? new OutsideSink(sink, this.outside, await this.outside.roots(sink.signal), tracker)
          : sink,
      ),
    );
  }

  async change(change: Change, signal: AbortSignal): Promise<void> {
    await this.publish(change, signal).catch((error: unknown) => {
      if (hasCode(error, 'outside')) return this.outside.change(change, signal);
      throw error;
    });
  }

  /** Only its owner knows the size of a file that is exposed by itself. */
  async #asItIs(listed: Listed, signal: AbortSignal): Promise<Listed> {
    return isPlaceholder(listed.entry) && listed.entry.outside === 'online'
      ? this.outside.lookUp(listed.path, signal)
      : listed;
  }

  /** For an operation that needs no packs. */
  async publish(operation: Operation, signal: AbortSignal): Promise<MergeNote | undefined> {
    const {
      refusals: [refusal],
      notes: [note],
    } = await this.session.link.change('publish', { operations: [operation], ends: false }, signal);
    if (refusal) throw new LanStoreError(refusal.code, refusal.message);
    return note;
  }
}
