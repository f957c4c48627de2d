/** What a new leader must propose again, and the pages of the promises from which it learns that. */
import { relinked } from './chain.js';
import type { LogValue } from './entries.js';
import type { Log } from './log.js';
import type { MessageOf } from './messages.js';
import { mayFollow, type Voters } from './quorum.js';

export interface VotersEntry {
  slot: number;
  voters: Voters;
}

/**
 * A value for each slot from the chosen mark to the log's end, with no-ops in gaps, and the changes of voters among
 * them.
 */
interface Recovery {
  values: LogValue[];
  changes: VotersEntry[];
}

/** Reads the recovery from a log into which the promises have been merged. */
export function planRecovery(log: Log): Recovery {
  const recovery: Recovery = { values: [], changes: [] };
  let voters = log.voters;
  for (let slot = log.chosen + 1; slot <= log.lastSlot; slot++) {
    let value: LogValue = log.unchosen(slot)?.value ?? { kind: 'noop' };
    if (value.kind === 'voters') {
      if (mayFollow(voters, value.voters)) {
        voters = value.voters;
        recovery.changes.push({ slot, voters });
      } else {
        // This change builds on a voter set that was never chosen, so it cannot have been chosen either.
        value = { kind: 'noop' };
      }
    }
    recovery.values.push(value);
  }
  return recovery;
}

/** The recovered values, each linked to the one that now comes before it. */
export function relinkRecovery(log: Log, values: readonly LogValue[]): LogValue[] {
  let previous = log.checksumAt(log.chosen);
  return values.map((recovered, index) => {
    const value = relinked({ slot: log.chosen + 1 + index, value: recovered }, previous);
    previous = value.link?.checksum;
    return value;
  });
}

/** One page of an acceptor's promise. It reads the log's memory, so it may be sent only after the next sync. */
export function promisePage(log: Log, firstSlot: number, pageBytes: number): MessageOf<'promise'> {
  const proposals = log.page(firstSlot, log.lastSlot, pageBytes);
  const more = (proposals.at(-1)?.slot ?? log.lastSlot) < log.lastSlot;
  const { promised: ballot, chosen, hasForgotten } = log;
  return { kind: 'promise', ballot, firstSlot, chosen, proposals, more, hasForgotten };
}
