/**
 * Checks and records the changes that one pull makes to the local folder. The `Pull` owns it.
 *
 * Each change runs in `attempt`. One that fails, or meets a change of the user's, only marks its key as behind, and
 * the pull goes on.
 */
import { lstatSync, readdirSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { throwIfAborted } from '../../../base/abort.js';
import { LanStoreError, present } from '../../../base/errors.js';
import type { Listed } from '../../backend/entries.js';
import { createYielder } from '../../files/local/yielder.js';
import { localFailure } from '../../files/local/failures.js';
import { hashFileNow } from '../../files/local/source-file.js';
import { isAmong, parentKey } from './sync-base.js';
import type { PullRound } from './round.js';
import { scanItem, diskFieldsOf } from './scan.js';

/** Thrown when the user has changed a path since the scan. */
export class LocalChange extends Error {}

export class PullState {
  /** The user has changed something meanwhile, which another round has to send. */
  hasMetChange = false;
  /** The keys whose local state will still differ from the cluster's when the pull ends. */
  readonly behind = new Set<string>();
  /** The keys that the local disk has refused to change. */
  readonly refused = new Set<string>();
  readonly #yieldIfDue: () => Promise<void>;

  constructor(private readonly round: PullRound) {
    this.#yieldIfDue = createYielder(round.remote.session.clock);
  }

  /** Where a key belongs on the disk. Undefined if its folder is missing, or if it is skipped. */
  localPathOf(key: string, { entry: { name } }: Listed): string | undefined {
    const { onDisk, skipped } = this.round;
    const folder = onDisk.get(parentKey(key));
    return key !== '' && folder?.type === 'directory' && !isAmong(key, skipped)
      ? (onDisk.get(key)?.local ?? join(folder.local, name))
      : undefined;
  }

  /** Whether a key's name is taken by another on a disk that ignores case, or is refused by the disk. */
  collides(key: string): boolean {
    const { wanted, tracker } = this.round;
    const local = present(this.localPathOf(key, present(wanted.get(key))));
    try {
      if (!lstatSync(local, { throwIfNoEntry: false })) return false;
      if (readdirSync(dirname(local)).includes(basename(local))) return false;
    } catch (error) {
      this.#refuse(key, local, error);
      return true;
    }
    const differsInCase = (other: string): boolean =>
      other !== key && other.toLowerCase() === key.toLowerCase();
    if (!this.behind.has(key) && [...wanted.keys()].some(differsInCase)) {
      const message = `Cannot write ${local}: on this disk its name collides with another.`;
      tracker.leaveOut(local, new LanStoreError('exists', message));
    }
    this.behind.add(key);
    return true;
  }

  /** Throws unless the path holds what the base says, or nothing where the scan found nothing. */
  checkUntouched(key: string, local: string): void {
    const before = this.round.onDisk.get(key);
    const known = this.round.base.items.get(key);
    if (!before) {
      if (lstatSync(local, { throwIfNoEntry: false })) throw new LocalChange();
      return;
    }
    const now = scanItem(local, before.path);
    if (now?.type !== before.type || now.stamp !== before.stamp || now.target !== known?.target)
      throw new LocalChange();
    if (now.type === 'file' && known.stamp !== now.stamp && !known.hash?.equals(hashFileNow(local)))
      throw new LocalChange();
  }

  recordSynced(key: string, local: string, { path, entry }: Listed, hash: Buffer | null): void {
    const item = scanItem(local, path);
    if (!item) throw new LocalChange();
    // A write since the file got its name would have changed its time or size, unless that time is about now.
    const isFresh =
      item.type === 'file' &&
      (item.mtimeMs !== entry.mtimeMs ||
        item.size !== entry.size ||
        Math.abs(Date.now() - item.mtimeMs) < 3000);
    this.round.onDisk.set(key, item);
    this.round.base.set(key, {
      ...diskFieldsOf({ ...item, isFresh }),
      hash,
      entry: entry.id,
      version: entry.version?.id ?? null,
      slot: entry.holds ? 0 : entry.slot,
    });
    this.round.tracker.counts.received++;
  }

  forget(key: string): void {
    this.round.onDisk.delete(key);
    this.round.base.set(key, undefined);
  }

  /**
   * Runs one change, and returns whether it succeeded. After a failure the base keeps what it had for the key, so the
   * failure never looks like a removal.
   */
  async attempt(key: string, local: string, work: () => void | Promise<void>): Promise<boolean> {
    await this.#yieldIfDue();
    throwIfAborted(this.round.signal);
    try {
      await work();
      return true;
    } catch (error) {
      if (error instanceof LocalChange) {
        this.behind.add(key);
        this.hasMetChange = true;
      } else this.#refuse(key, local, error);
      return false;
    }
  }

  #refuse(key: string, local: string, error: unknown): void {
    if (!this.refused.has(key))
      this.round.tracker.leaveOut(local, localFailure('write', local, error));
    this.refused.add(key);
    this.behind.add(key);
  }
}
