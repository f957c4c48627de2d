/** Makes a member's log consistent with its catalog before the member starts. */
import type { Catalog } from '../../catalog/catalog.js';
import { EMPTY_STATE, type LogStorage, skipTo } from '../../group/index.js';
import type { LocalState } from '../local-state.js';
import type { DurableLog } from '../log/consensus.js';

/** Moves the log to the catalog's slot, if the catalog is a snapshot, begins a new epoch, or is ahead of the log. */
export async function alignLog(
  log: DurableLog,
  catalog: Catalog,
  localState?: LocalState,
): Promise<void> {
  const progress = catalog.progress();
  const state = log.state();
  // Entries are applied only once durable, so a log behind its catalog has lost something, perhaps a vote.
  const hasForgotten =
    !progress.isStart &&
    (progress.epoch > state.epoch ||
      (progress.epoch === state.epoch && progress.slot > state.chosen));
  if (!progress.isStart && !hasForgotten) return;
  // If the log has lost its state row, the entries that it still holds are of the catalog's epoch.
  const isStateLost = state.chosen === 0 && hasForgotten;
  const writes = skipTo(isStateLost ? { ...state, epoch: progress.epoch } : state, progress);
  if (!writes) return;
  if (hasForgotten) writes.state.hasForgotten = true;
  log.save(writes);
  if (hasForgotten && !state.hasForgotten)
    await localState?.recordIncident('has found its log older than its catalog');
  await log.sync();
}

/** Marks a log that may have been rolled back. Its member abstains from voting until it has caught up. */
export function markAsForgetful(log: LogStorage): void {
  log.save({ state: { ...log.state(), hasForgotten: true }, proposals: [] });
}

/**
 * Resets the log after a diverged catalog has been set aside. If the whole history diverged, the member starts as a new
 * one does, and keeps only its promise. If only the catalog did, it keeps its votes, and drops the chosen entries,
 * which might build the same catalog again.
 */
export async function dropDiverged(log: DurableLog, localState: LocalState): Promise<void> {
  const state = log.state();
  const { promised, epoch, chosen } = state;
  if (localState.current.diverged === 'catalog')
    log.save({ state: { ...state, floor: chosen }, proposals: [] });
  else
    log.save({
      state: { ...EMPTY_STATE, promised, epoch, hasForgotten: true },
      proposals: [],
      forgetsAll: true,
    });
  await localState.change({ diverged: undefined });
}
