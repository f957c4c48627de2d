/**
 * Catches a member up from a snapshot, which is a copy of another member's catalog, when the log cannot do so.
 *
 * `Snapshots` does both sides. As a source it owns one export, which all readers share. As a receiver it stores the
 * snapshot only if it is intact and brings this member forward, and then has the node restarted on it.
 */
import { throwIfAborted } from '../../base/abort.js';
import { LanStoreError, messageOf } from '../../base/errors.js';
import { createHasher } from '../../base/hash.js';
import { MIB } from '../../base/limits.js';
import { type Handlers, invoke } from '../../protocol/invoke.js';
import { contactOf, type PeerParts } from '../peers/links.js';
import { Job, type Worker, type WorkerParts } from '../worker.js';
import type { CatalogDisk, SnapshotInfo } from './catalog-disk.js';
import type { ClusterView } from './cluster-view.js';
import { notLeader } from './consensus.js';

const PAGE_BYTES = MIB;
/** An export is deleted once nobody has read it for this long. */
const EXPORT_IDLE_MS = 30_000;
const RETRY_MS = 2000;
/** A member without a usable catalog warns after this long, and then every `REMINDER_SECONDS`. */
const FIRST_REMINDER_SECONDS = 8;
const REMINDER_SECONDS = 600;

interface SnapshotParts extends ClusterView, PeerParts, WorkerParts {
  catalogDisk: CatalogDisk;
  onRestartDue: () => void;
}

export class Snapshots implements Worker {
  readonly job: Job;
  #export: { id: number; slot: number; copy: Promise<SnapshotInfo>; usedAtMs: number } | undefined;
  #isExporting = false;
  #outdatedSeconds = 0;

  constructor(private readonly parts: SnapshotParts) {
    this.job = new Job(parts, 'snapshot-fetch', 'Cannot fetch a snapshot');
  }

  calls(): Handlers<'findSnapshot' | 'readSnapshot'> {
    const { consensus, presence, random, catalog, catalogDisk, clock, endpoint } = this.parts;
    return {
      /**
       * Names the member to copy from: a learner if there is one, so that no write waits for the copying. A member that
       * knows of no other source names itself.
       */
      findSnapshot({ fromLeader }, { key }) {
        if (!consensus.isLeading && (!consensus.isCurrent || !catalog.isInitialized))
          throw notLeader();
        const fresh = presence
          .upMembers()
          .filter((node) => !fromLeader && !node.key.equals(key) && consensus.followsLog(node.id));
        const learners = fresh.filter(({ id }) => !consensus.voters.includes(id));
        const choice = learners.length > 0 ? learners : fresh;
        const source = choice[Math.floor(random.fraction() * choice.length)];
        return { source: contactOf(endpoint, source?.key ?? endpoint.key) };
      },

      readSnapshot: async ({ id, start, minSlot }) => {
        if (consensus.isOutdated)
          throw new LanStoreError('unavailable', 'This node is catching up itself.');
        const wantedSlot = Math.min(catalog.appliedSlot, Math.max(consensus.floor, minSlot));
        if (id === undefined && (this.#export?.slot ?? -1) < wantedSlot && !this.#isExporting) {
          this.#isExporting = true;
          const copy = catalogDisk
            .export()
            .catch((error: unknown) => {
              this.#export = undefined;
              throw new LanStoreError('local-io', `Cannot copy the catalog: ${messageOf(error)}`);
            })
            .finally(() => (this.#isExporting = false));
          this.#export = {
            id: random.bytes(6).readUIntLE(0, 6),
            slot: catalog.appliedSlot,
            copy,
            usedAtMs: 0,
          };
        }
        const served = this.#export;
        const gone = new LanStoreError('not-found', 'That snapshot is gone.');
        if (!served || served.id !== (id ?? served.id)) throw gone;
        const { totalBytes, hash } = await served.copy.finally(
          () => (served.usedAtMs = clock.nowMs()),
        );
        const pageBytes = Math.max(0, Math.min(PAGE_BYTES, totalBytes - start));
        const bytes = await catalogDisk.readExport(start, pageBytes);
        if (this.#export !== served) throw gone;
        return { id: served.id, totalBytes, bytes, hash };
      },
    };
  }

  tick(): void {
    const { consensus, catalog, catalogDisk, clock, logger } = this.parts;
    if (
      this.#export &&
      !this.#isExporting &&
      clock.nowMs() - this.#export.usedAtMs > EXPORT_IDLE_MS
    ) {
      this.#export = undefined;
      this.#isExporting = true;
      void catalogDisk
        .dropExport()
        .catch(() => undefined)
        .finally(() => (this.#isExporting = false));
    }
    this.#outdatedSeconds = consensus.isOutdated ? this.#outdatedSeconds + 1 : 0;
    if (this.#outdatedSeconds % REMINDER_SECONDS === FIRST_REMINDER_SECONDS)
      logger.warn(
        {},
        'This node has no usable catalog, and waits for a member that has a recent one. Switch one on. If there is none, see docs/metadata.md',
      );
    const snapshotContact = consensus.snapshotContactIfNeeded;
    if (snapshotContact === undefined || !this.job.isReady) return;
    if (consensus.isFenced && catalog.isInitialized)
      logger.warn(
        {},
        'The cluster has been recovered from another node. This catalog is put aside for "lanstore recover --undo"',
      );
    logger.info({}, 'Catching up from a snapshot');
    this.job.start(
      () => this.#fetch(snapshotContact),
      () => this.job.postpone(RETRY_MS),
    );
  }

  async #fetch(member: number): Promise<void> {
    const { links, endpoint, consensus, catalog, catalogDisk, signal } = this.parts;
    await consensus.completeIfFenced();
    // After a divergence only the leader will do. Another member may have the very catalog that this one gave up.
    const fromLeader = catalogDisk.hasDiverged;
    const { source } = await links.call(member, 'findSnapshot', { fromLeader }, { signal });
    endpoint.book.learn(source);
    const connection = await endpoint.connect(source.key);
    async function* pages(): AsyncGenerator<Buffer> {
      const hasher = createHasher();
      for (let id: number | undefined, start = 0, end = 1; start < end;) {
        const request = { id, start, minSlot: consensus.minHelpfulSlot };
        const page = await invoke(connection, 'readSnapshot', request, { signal });
        if (page.bytes.length === 0)
          throw new LanStoreError('corrupt', 'The snapshot is cut short.');
        id = page.id;
        start += page.bytes.length;
        end = page.totalBytes;
        hasher.update(page.bytes);
        if (start >= end && page.hash?.equals(hasher.digestBuffer()) === false)
          throw new LanStoreError('corrupt', 'The snapshot is damaged.');
        yield page.bytes;
      }
    }
    await catalogDisk.import(pages(), (snapshot) => {
      throwIfAborted(signal);
      const progress = snapshot.progress();
      if (!consensus.isHelpedBy(progress))
        throw new LanStoreError('unavailable', 'The snapshot is too old.');
      if (progress.epoch !== catalog.progress().epoch) return 'fenced';
      return catalog.lineage.mayPrecede(snapshot.lineage) ? 'follows' : 'diverged';
    });
    // The node starts again with the new catalog, and must fetch no other before that.
    this.job.postpone(Infinity);
    this.parts.onRestartDue();
  }
}
