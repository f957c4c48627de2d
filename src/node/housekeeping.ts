/**
 * A member's small periodic jobs, done one after another: the sweep for surplus shards, the
 * trimming of the log, and the salvage of packs that a recovery has lost.
 */
import { throwIfAborted } from '../base/abort.js';
import type { LogParts } from './log/cluster-view.js';
import type { Salvager } from './repair/salvage.js';
import type { ShardGc } from './storage/shard-gc.js';
import { Job, type Worker, type WorkerParts } from './worker.js';

const PERIOD_SECONDS = 10;
/** The sweep alone runs more often while it has shards to watch. */
const SWEEP_SECONDS = 2;

export class Housekeeping implements Worker {
  readonly job: Job;
  readonly delaysStop = true;

  constructor(
    private readonly parts: LogParts & WorkerParts,
    private readonly shardGc: ShardGc,
    private readonly salvager: Salvager,
  ) {
    this.job = new Job(parts, 'housekeeping', 'A chore failed');
  }

  tick(second: number): void {
    if (second % (this.shardGc.isIdle ? PERIOD_SECONDS : SWEEP_SECONDS) !== 0) return;
    this.job.start(async () => {
      const { consensus, signal } = this.parts;
      if (!this.shardGc.isIdle) await this.shardGc.sweep();
      if (signal.aborted || second % PERIOD_SECONDS !== 0) return;
      await consensus.trimLog();
      throwIfAborted(signal);
      await this.salvager.work();
    });
  }
}
