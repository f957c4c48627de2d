import { hasCode, LanStoreError } from '../base/errors.js';
import { isDamage } from '../persist/sqlite/database.js';
import type { Runtime } from './runtime.js';

export interface WorkerParts extends Runtime {
  /** Whether other programs keep the PC busy. */
  isBusy: () => boolean;
}

/** For background work, which is simply tried again. */
export function reportFailure({ logger, signal }: Runtime, error: unknown, what: string): void {
  // Damage to the catalog is dealt with where it is found.
  if (signal.aborted || hasCode(error, 'not-leader', 'aborted') || isDamage(error)) return;
  if (error instanceof LanStoreError && error.code !== 'internal')
    logger.warn({ cause: error.message }, what);
  else logger.error({ err: error }, what);
}
