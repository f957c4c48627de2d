/**
 * Checks stored files from end to end: their contents against their checksums, and their shards against the catalog.
 */
import { cannotRead, type WantedContent } from '../backend/content.js';
import { Downloader } from './download.js';
import { VersionLease } from './version-lease.js';
import { entriesBelow, lookUp } from './listing.js';
import { PackReader, type ShardState } from './pack-reader.js';
import type { Session } from '../cluster/session.js';
import { spansOf } from './spans.js';
import { TransferTracker, type TransferOptions, type TransferReport } from '../backend/transfer.js';

/** Up to this many inspected packs are remembered, so that a pack that several files share is fetched once. */
const MAX_REMEMBERED_PACKS = 100_000;

/** Tells what `verify` has read. The files that it could not read are its problems. */
export interface VerifyReport extends TransferReport {
  /**
   * This counts the shards that are intact (`alive`), on a node that does not answer (`offline`), and bad (`invalid`).
   */
  shards: Record<ShardState, number>;
}

/** Checks every file below a path against its checksum, and then every shard of those files, parity included. */
export function verify(
  session: Session,
  remote: string,
  options: TransferOptions,
): Promise<VerifyReport> {
  return session.within(options.signal, async (signal) => {
    const top = await lookUp(session, { path: remote }, signal);
    const tracker = new TransferTracker(top.path, options);
    const reader = new PackReader(session);
    /** Yields the files that have content. Empty files and folders are only counted, in `counts`. */
    async function* withContent(
      counts?: TransferTracker,
    ): AsyncGenerator<WantedContent & { path: string }> {
      const all =
        top.entry.type === 'directory'
          ? entriesBelow(session, top, { signal, descends: () => true })
          : [top];
      for await (const { path, entry } of all) {
        const { version, size, type } = entry;
        if (type === 'directory') counts?.countFolder();
        if (!version || entry.outside) continue;
        if (size === 0) counts?.countFile(0);
        else yield { path, version: version.id, start: 0, end: size, blake3: version.blake3 };
      }
    }

    tracker.expect(2 * top.entry.size);
    for await (const piece of new Downloader(session, reader).read(withContent(tracker), {
      signal,
      borrows: true,
    })) {
      const { path, end } = piece.wanted;
      if ('error' in piece) tracker.leaveOut(path, cannotRead(path, piece.error));
      else tracker.advance(piece.data.reduce((sum, part) => sum + part.length, 0));
      if ('isLast' in piece && piece.isLast) tracker.countFile(end);
    }

    const shards = { alive: 0, offline: 0, invalid: 0 };
    const seen = new Set<string>();
    const lease = new VersionLease(session, signal);
    try {
      for await (const span of spansOf(lease, withContent())) {
        if ('skipped' in span) continue;
        const { located, slices } = span;
        const name = located.pack.id.toString('hex');
        if (!seen.has(name))
          for (const state of await reader.inspect(located, signal)) shards[state]++;
        if (seen.size >= MAX_REMEMBERED_PACKS) seen.clear();
        seen.add(name);
        tracker.advance(slices.reduce((sum, { start, end }) => sum + end - start, 0));
      }
    } finally {
      lease.release();
    }
    return { ...tracker.finish(), shards };
  });
}
