/** How commands show the offline changes that wait in the journal. */
import { isWithin } from '../../base/paths.js';
import { shellWord } from '../../base/text.js';
import { formatSize, plural } from '../../base/values/units.js';
import type { LanStore } from '../../client/store.js';
import type { WaitingChange } from '../../client/sync/offline/offline.js';
import { printWarning } from './output.js';

const MAX_SHOWN = 20;

/**
 * Warns that changes are waiting, since an online command does not show them. `saved` is a path
 * just stored, which a waiting change may overwrite.
 */
export function warnOfWaiting(store: LanStore, saved?: string): void {
  const count = store.isOffline ? 0 : store.offline.waitingCount;
  const earlier =
    count > 0 && saved !== undefined
      ? store.offline.waiting().find(({ path }) => isWithin(path, saved))
      : undefined;
  if (earlier)
    printWarning(
      `An earlier change to ${earlier.path} is waiting, and "lanstore sync" will apply it on top of this. If it is out of date, run "lanstore sync --discard ${shellWord(earlier.path)}".`,
    );
  else if (count > 0)
    printWarning(
      `The journal has ${plural(count, 'change')} that the cluster lacks. Run "lanstore sync".`,
    );
}

/** The `journal` field of `status --json`. */
export function journalStatus(changes: WaitingChange[]): object {
  return {
    waiting: changes.length,
    refused: changes.filter(({ refusal }) => refusal !== undefined).length,
    bytes: changes.reduce((sum, { size }) => sum + size, 0),
    changes: changes.slice(0, 1000),
  };
}

export function describeWaiting(changes: WaitingChange[]): string[] {
  const bytes = changes.reduce((sum, { size }) => sum + size, 0);
  return changes.length === 0
    ? []
    : [
        `Waiting for "lanstore sync", and only on this machine: ${plural(changes.length, 'change')}, ${formatSize(bytes)}`,
        ...describeChanges(changes),
      ];
}

export function describeChanges(changes: WaitingChange[]): string[] {
  const refusedFirst = changes.toSorted(
    (a, b) => Number(b.refusal !== undefined) - Number(a.refusal !== undefined),
  );
  const lines = refusedFirst
    .slice(0, MAX_SHOWN)
    .map(
      ({ action, path, to, refusal }) =>
        `  ${action} ${path}${to === undefined ? '' : ` ${to}`}${refusal === undefined ? '' : `  (refused: ${refusal})`}`,
    );
  return changes.length > MAX_SHOWN
    ? [...lines, `  and ${changes.length - MAX_SHOWN} more`]
    : lines;
}
