/** Before a member starts: brings its log and its catalog into a state that it can stand behind. */
import type { Catalog } from '../../catalog/catalog.js';
import { EMPTY_STATE, type LogStorage, skipTo } from '../../group/index.js';
import type { LocalState } from '../local-state.js';
import type { DurableLog } from '../log/consensus.js';

/** Moves the log to a catalog that is a snapshot or the start of a new history, or that has got further than the log. */
export async function alignLog(
  log: DurableLog,
  catalog: Catalog,
  localState?: LocalState,
): Promise<void> {
  const progress = catalog.progress();
  const state = log.state();
  // Entries are applied only once durable, so such a log has forgotten something, perhaps a vote.
  const hasForgotten =
    !progress.isStart &&
    (progress.epoch > state.epoch ||
      (progress.epoch === state.epoch && progress.slot > state.chosen));
  if (!progress.isStart && !hasForgotten) return;
  // What a log that has lost its state still holds is of the catalog's epoch.
  const isStateLost = state.chosen === 0 && hasForgotten;
  const writes = skipTo(isStateLost ? { ...state, epoch: progress.epoch } : state, progress);
  if (!writes) return;
  if (hasForgotten) writes.state.hasForgotten = true;
  log.save(writes);
  if (hasForgotten && !state.hasForgotten)
    await localState?.recordIncident('has found its log older than its catalog');
  await log.sync();
}

/** For a log that may be an earlier state of itself. */
export function markAsForgetful(log: LogStorage): void {
  log.save({ state: { ...log.state(), hasForgotten: true }, proposals: [] });
}

/**
 * Once a diverged catalog has been put aside. A member of another history starts again as a new one does, and keeps only
 * its promise. Any other keeps its votes, and drops the entries that might build the same catalog again.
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
