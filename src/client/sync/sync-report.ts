/** The options and the report of a sync, and the tracker that adds a sync's counts and conflicts to a transfer's. */
import type { Conflict } from './conflict.js';
import { TransferTracker, type TransferOptions, type TransferReport } from '../backend/transfer.js';

export interface SyncOptions extends Omit<TransferOptions, 'recursive'> {
  /** Called for each conflict as it is found. The report has the first thousand. */
  onConflict?: ((conflict: Conflict) => void) | undefined;
}

export interface SyncReport extends Pick<TransferReport, 'problemCount' | 'problems'> {
  /** `sent` counts the changes that the cluster has taken, and `received` those that this machine has. */
  sent: number;
  received: number;
  conflictCount: number;
  conflicts: Conflict[];
}

const MAX_KEPT_CONFLICTS = 1000;

export class SyncTracker extends TransferTracker {
  readonly counts = { sent: 0, received: 0, conflictCount: 0, conflicts: [] as Conflict[] };

  constructor(private readonly syncOptions: SyncOptions) {
    super('/', syncOptions);
  }

  tell(conflict: Conflict): void {
    if (this.counts.conflictCount++ < MAX_KEPT_CONFLICTS) this.counts.conflicts.push(conflict);
    this.syncOptions.onConflict?.(conflict);
  }

  finishSync(): SyncReport {
    const { problemCount, problems } = this.finish();
    return { ...this.counts, problemCount, problems };
  }
}
