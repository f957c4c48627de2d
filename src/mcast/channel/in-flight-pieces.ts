/**
 * The pieces that have been sent and are neither acknowledged nor lost. The piece sender owns them.
 *
 * Invariant: the runs are in order of sequence number, and `count` is their total. A piece that is found lost goes back
 * to its message's unsent bytes.
 */
import type { RangeSet } from './range-set.js';

/** So many later datagrams must have arrived before a missing one counts as lost. */
const REORDER_TOLERANCE = 3;

/** Consecutive datagrams that carried consecutive bytes of one message. */
export interface SentRun {
  sequence: number;
  count: number;
  /** The message's unsent bytes, to which lost ones are added again. */
  unsent: RangeSet;
  start: number;
  end: number;
  pieceBytes: number;
  sentAtMs: number;
}

interface AckOutcome {
  acknowledged: number;
  /** How many of the acknowledged pieces filled a datagram of the size in use. */
  acknowledgedFull: number;
  lost: number;
  /** When the latest acknowledged, and the latest lost, datagram was sent. */
  acknowledgedSentAtMs: number;
  lostSentAtMs: number;
}

export class InFlightPieces {
  count = 0;
  #runs: SentRun[] = [];

  add(run: SentRun): void {
    this.#runs.push(run);
    this.count += run.count;
  }

  /** Whether any piece of the message with these unsent bytes is on its way. */
  carries(unsent: RangeSet): boolean {
    return this.#runs.some((run) => run.unsent === unsent);
  }

  /**
   * Removes the pieces that an `ack` shows to have arrived or to be lost. Anything missing before an acknowledged probe
   * is lost, since the probe was sent a timeout later.
   */
  settle(ranges: readonly number[], acknowledgedProbe: number): AckOutcome {
    const outcome = {
      acknowledged: 0,
      acknowledgedFull: 0,
      lost: 0,
      acknowledgedSentAtMs: 0,
      lostSentAtMs: 0,
    };
    const lostBelow = Math.max((ranges.at(-1) ?? 0) - REORDER_TOLERANCE, acknowledgedProbe);
    const kept: SentRun[] = [];
    let bound = 0;
    for (const run of this.#runs) {
      const runEnd = run.sequence + run.count;
      for (let from = run.sequence; from < runEnd;) {
        while ((ranges[bound] ?? Infinity) <= from) bound++;
        const arrived = bound % 2 === 1;
        const isLost = !arrived && from < lostBelow;
        const to = Math.min(runEnd, ranges[bound] ?? Infinity, isLost ? lostBelow : Infinity);
        const part = to - from === run.count ? run : partOf(run, from, to);
        if (arrived) {
          outcome.acknowledged += part.count;
          outcome.acknowledgedFull += Math.floor((part.end - part.start) / part.pieceBytes);
          outcome.acknowledgedSentAtMs = part.sentAtMs;
        } else if (isLost) {
          part.unsent.add(part.start, part.end);
          outcome.lost += part.count;
          outcome.lostSentAtMs = part.sentAtMs;
        } else kept.push(part);
        from = to;
      }
    }
    this.#runs = kept;
    this.count -= outcome.acknowledged + outcome.lost;
    return outcome;
  }
}

function partOf(run: SentRun, from: number, to: number): SentRun {
  const start = run.start + (from - run.sequence) * run.pieceBytes;
  const end = Math.min(run.end, start + (to - from) * run.pieceBytes);
  return { ...run, sequence: from, count: to - from, start, end };
}
