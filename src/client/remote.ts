import { LanStoreError } from '../base/errors.js';
import { MAX_CHECKED_WRITES } from '../protocol/access-calls.js';
import type { Note, Operation } from '../protocol/operations.js';
import type { Backend, Change, Sink } from './backend.js';
import { Downloader, type DownloadOptions, type Piece, type WantedContent } from './download.js';
import { entriesBelow, type Listed, lookUp, type Target, type Walk } from './listing.js';
import { PackReader } from './pack-reader.js';
import { saveAll } from './saver.js';
import type { Session } from './session.js';
import type { Tally } from './transfer.js';

/** The cluster itself, with no cache. */
export class Remote implements Backend {
  readonly downloader: Downloader;

  constructor(readonly session: Session) {
    this.downloader = new Downloader(session, new PackReader(session));
  }

  lookUp(target: Target, signal: AbortSignal): Promise<Listed> {
    return lookUp(this.session, target, signal);
  }

  entriesBelow(top: Listed, walk: Walk): AsyncGenerator<Listed> {
    return entriesBelow(this.session, top, walk);
  }

  read<W extends WantedContent>(
    all: AsyncIterable<W> | Iterable<W>,
    options: DownloadOptions,
  ): AsyncGenerator<Piece<W>> {
    return this.downloader.read(all, options);
  }

  /** The commit decides, so a long list is checked only at its start. */
  async checkWritable(
    targets: { path: string; bytes: number }[],
    signal: AbortSignal,
  ): Promise<void> {
    await this.session.link.lookup(
      'checkWrite',
      { targets: targets.slice(0, MAX_CHECKED_WRITES) },
      signal,
    );
  }

  save(
    tally: Tally,
    signal: AbortSignal | undefined,
    fill: (sink: Sink) => Promise<void>,
  ): Promise<void> {
    return saveAll(this, tally, { signal }, fill);
  }

  async change(change: Change, signal: AbortSignal): Promise<void> {
    await this.publish(change, signal);
  }

  /** For an operation that needs no packs. */
  async publish(operation: Operation, signal: AbortSignal): Promise<Note | undefined> {
    const {
      refusals: [refusal],
      notes: [note],
    } = await this.session.link.change('publish', { operations: [operation], ends: false }, signal);
    if (refusal) throw new LanStoreError(refusal.code, refusal.message);
    return note;
  }
}
