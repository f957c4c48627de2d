/**
 * The core backend: the catalog and the shards of the cluster, and nothing else. It keeps no state,
 * so every answer is the cluster's own. A path below a portal fails with `outside`.
 */
import { CHUNK_BYTES } from '../base/chunks.js';
import { LanStoreError } from '../base/errors.js';
import { MAX_CHECKED_WRITES } from '../protocol/calls/access-calls.js';
import type { MergeNote, Operation } from '../protocol/operations.js';
import type { Backend, FileUpdate, TreeCopy } from './backend/backend.js';
import type { TransferTracker } from './backend/transfer.js';
import type { Session } from './cluster/session.js';
import type { Downloader } from './read/download.js';
import { entriesBelow, lookUp } from './read/listing.js';
import { uploadDurably } from './write/acknowledge.js';
import type { PendingNew, PendingOperation } from './write/publisher.js';
import { saveAll } from './write/saver.js';

export class ClusterBackend implements Backend {
  readonly uncached = this;

  constructor(
    readonly session: Session,
    private readonly downloader: Downloader,
  ) {}

  lookUp: Backend['lookUp'] = (target, signal) => lookUp(this.session, target, signal);

  entriesBelow: Backend['entriesBelow'] = (top, walk) => entriesBelow(this.session, top, walk);

  read: Backend['read'] = (all, options) => this.downloader.read(all, options);

  /** Only the start of a long list is checked, since the commit checks every path anyway. */
  checkWritable: Backend['checkWritable'] = (all, signal) =>
    this.session.link.lookup('checkWrite', { targets: all.slice(0, MAX_CHECKED_WRITES) }, signal);

  save: Backend['save'] = (tracker, signal, fill, isPlain) =>
    saveAll(this, tracker, { signal, isPlain }, fill);

  change: Backend['change'] = async (change, signal) => {
    await this.publish(change, signal);
  };

  /** The copies share the contents of their sources, so no data moves. */
  copy({ items }: TreeCopy, tracker: TransferTracker, signal: AbortSignal): Promise<void> {
    const onOutcome = tracker.countPublished.bind(tracker);
    return uploadDurably(this.session, { signal, onOutcome }, async (upload) => {
      for await (const { source, operation } of items) {
        const origin = operation.kind === 'linkFile' ? { size: source.entry.size } : undefined;
        await upload.add({ ...operation, origin });
      }
    });
  }

  async update({ edits, ...file }: FileUpdate, signal: AbortSignal | undefined): Promise<void> {
    const { session } = this;
    await uploadDurably(session, { signal }, async (upload) => {
      const updates: Extract<PendingOperation, { kind: 'updateFile' }>['updates'] = [];
      await upload.beginFile({ path: file.path, follows: true });
      for (const edit of edits) {
        if ('size' in edit) {
          updates.push({ kind: 'truncate', size: edit.size });
          continue;
        }
        const bytes = Buffer.concat(edit.parts);
        const pieces: PendingNew[] = [];
        for (let done = 0; done < bytes.length; done += CHUNK_BYTES)
          await upload.seal(pieces, bytes.subarray(done, done + CHUNK_BYTES), 0);
        let { at } = edit;
        for (const piece of pieces) {
          updates.push(at === undefined ? { kind: 'append', piece } : { kind: 'write', at, piece });
          if (at !== undefined) at += piece.bytes;
        }
      }
      const mtimeMs = Math.round(session.clock.wallMs());
      await upload.add({ kind: 'updateFile', ...file, mtimeMs, updates });
    });
  }

  async publish(operation: Operation, signal: AbortSignal): Promise<MergeNote | undefined> {
    const request = { operations: [operation], ends: false };
    const { refusals, notes } = await this.session.link.change('publish', request, signal);
    if (refusals[0]) throw new LanStoreError(refusals[0].code, refusals[0].message);
    return notes[0];
  }
}
