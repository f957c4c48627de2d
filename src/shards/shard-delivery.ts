/** Sends each shard of a pack to a node of its own, and replaces nodes that fail or lag with spares. */
import { abortError, Scope } from '../base/abort.js';
import type { Cancel, Clock } from '../base/clock.js';
import { deferred } from '../base/deferred.js';
import { LanStoreError, toError } from '../base/errors.js';
import { stallTolerantTimeout } from '../mcast/channel/stall-monitor.js';

/** A node is late once it has taken this many times as long as half of the others. */
const LATE_FACTOR = 4;
/**
 * The least waits for a late node. Sending to a spare costs little. Coding the pack again with a smaller k costs disk
 * and repair, so that waits longer, unless the path to the node is saturated.
 */
const MIN_WAIT_FOR_SPARE_MS = 500;
const MIN_WAIT_FOR_NARROWER_MS = 4000;
const RECHECK_MS = 100;
/** The longest wait for a node, even if no spare or narrower code could replace it. */
const MAX_WAIT_MS = 300_000;

export interface HolderReceipt<H> {
  holder: H;
  receipt: Buffer;
}

export interface Delivery<H> {
  clock: Clock;
  k: number;
  /** So many late nodes are not waited for longer than it takes to turn to a spare. */
  furtherParity: number;
  /** The first choice of node for each shard, by index. */
  holders: H[];
  spares: H[];
  send(index: number, holder: H, signal: AbortSignal): Promise<Buffer>;
  /** Whether the path to the holder is saturated. Its delay will then last, unlike a stall of its disk. */
  isSaturated(holder: H): boolean;
  onHolderFailed(holder: H, error: Error): void;
  signal: AbortSignal;
}

const TOO_SLOW = new LanStoreError('unavailable', 'It is too slow.');

/**
 * Resolves with a receipt for each shard, or with undefined if the spares do not suffice and the pack has to be placed
 * anew.
 */
export async function deliverShards<H>(
  delivery: Delivery<H>,
): Promise<HolderReceipt<H>[] | undefined> {
  const { clock, holders, signal } = delivery;
  const spares = [...delivery.spares];
  const receipts: HolderReceipt<H>[] = [];
  /** For each shard without a receipt, the nodes that it is on its way to. */
  const open = new Map(holders.map((_, index) => [index, new Map<H, Scope>()]));
  const outcome = deferred<HolderReceipt<H>[] | undefined>();
  const startMs = clock.nowMs();
  let isOver = false;
  let cancelTimer: Cancel = clock.after(MAX_WAIT_MS, giveUp);

  function send(index: number, holder: H): void {
    const scope = new Scope(signal);
    open.get(index)?.set(holder, scope);
    delivery.send(index, holder, scope.signal).then(
      (receipt) => onReceipt(index, { holder, receipt }),
      (error: unknown) => onFailure(index, holder, toError(error)),
    );
  }

  function onReceipt(index: number, stored: HolderReceipt<H>): void {
    const attempts = open.get(index);
    if (isOver || !attempts) return;
    open.delete(index);
    receipts[index] = stored;
    for (const [holder, scope] of attempts) {
      scope.end();
      if (holder === holders[index] && holder !== stored.holder)
        delivery.onHolderFailed(holder, TOO_SLOW);
    }
    if (open.size === 0) outcome.resolve(receipts);
    else if (open.size === Math.floor(holders.length / 2)) watchLateShards();
  }

  function onFailure(index: number, holder: H, error: Error): void {
    const attempts = open.get(index);
    if (signal.aborted) outcome.reject(abortError(signal));
    if (isOver || signal.aborted || !attempts) return;
    attempts.get(holder)?.end();
    attempts.delete(holder);
    delivery.onHolderFailed(holder, error);
    if (attempts.size > 0) return;
    const spare = spares.shift();
    if (spare) send(index, spare);
    else outcome.resolve(undefined);
  }

  function watchLateShards(): void {
    const lateMs = Math.min(MAX_WAIT_MS, (LATE_FACTOR - 1) * (clock.nowMs() - startMs));
    const waitMs = Math.max(MIN_WAIT_FOR_SPARE_MS, lateMs);
    cancelTimer();
    cancelTimer = stallTolerantTimeout(clock, waitMs, () => {
      const late = [...open.keys()];
      if (spares.length > 0) {
        spares.splice(0, late.length).forEach((spare, at) => send(late[at] ?? 0, spare));
        return watchLateShards();
      }
      const isDispensable = late.length <= delivery.furtherParity;
      waitBeforeNarrowing(isDispensable ? 0 : MIN_WAIT_FOR_NARROWER_MS - waitMs);
    });
  }

  function waitBeforeNarrowing(leftMs: number): void {
    const isLasting = [...open.values()].every((attempts) =>
      [...attempts.keys()].every((holder) => delivery.isSaturated(holder)),
    );
    if (leftMs > 0 && !isLasting)
      cancelTimer = stallTolerantTimeout(clock, RECHECK_MS, () =>
        waitBeforeNarrowing(leftMs - RECHECK_MS),
      );
    else if (open.size < delivery.k) giveUp();
    else cancelTimer = clock.after(MAX_WAIT_MS, giveUp);
  }

  function giveUp(): void {
    for (const attempts of open.values())
      for (const holder of attempts.keys()) delivery.onHolderFailed(holder, TOO_SLOW);
    outcome.resolve(undefined);
  }

  holders.forEach((holder, index) => send(index, holder));
  try {
    return await outcome.promise;
  } finally {
    isOver = true;
    cancelTimer();
    for (const attempts of open.values()) for (const scope of attempts.values()) scope.end();
  }
}
