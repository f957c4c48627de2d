/**
 * An admin's requests that take a while: scrubs and garbage collection. Each is made once, and its progress is then
 * polled from the status. retirement.ts waits for a drain in the same way.
 */
import { sleep } from '../../base/clock.js';
import { hasCode, LanStoreError } from '../../base/errors.js';
import { MAX_EVENTS, MAX_LABEL_BYTES } from '../../base/limits.js';
import { listed } from '../../base/text.js';
import type { RequestOf } from '../../protocol/calls.js';
import type { ClusterEvent } from '../../protocol/monitoring.js';
import type { ClusterStatus, Preview } from '../../protocol/status.js';
import { readEvents } from './monitoring.js';
import type { Abortable, Session } from '../cluster/session.js';

/** The status is polled this often during a wait. */
const POLL_MS = 500;
/** A wait for repair ends once repair has made no progress for this long. */
const STUCK_MS = 30_000;

export interface WaitOptions extends Abortable {
  /** If true, the call resolves only once the work is done. The work goes on either way. */
  wait?: boolean | undefined;
  /** This is called with the cluster's status about twice a second during the wait. */
  onStatus?: ((status: ClusterStatus) => void) | undefined;
}

/** Tells what a scrub has found. Without `wait`, it has only `number`. */
export interface ScrubReport {
  /** Scrubs are numbered, and this is the number of the one that was asked for. */
  number: number;
  /** The nodes have found this many bad shards. */
  badShards?: number;
  /** This many bad shards could not be repaired. */
  unrepairedShards?: number;
  /** This many of the unrepaired shards belong to old versions and removed files that are lost for good. */
  lostOldShards?: number;
  /** The scrub has found this many packs of old versions and removed files to be lost. */
  lostOldPacks?: number;
  /** These sentences say what the scrub has found wrong in the members' logs and catalogs. */
  metadataFindings?: string[];
  /** These nodes are down. They scrub when they are back. */
  absentNodes?: string[];
}

/**
 * Polls the status until `isDone` accepts it. With `needsRepair`, it also returns the last status if repair is stuck.
 */
export async function watch(
  session: Session,
  options: WaitOptions,
  isDone: (status: ClusterStatus) => boolean,
  needsRepair = false,
): Promise<ClusterStatus> {
  const { clock, link } = session;
  return session.within(options.signal, async (signal) => {
    for (let last = { bytesLeft: -1, sinceMs: 0 }; ;) {
      const { status } = await link.askLeader('status', { stale: false }, signal);
      options.onStatus?.(status);
      const { bytesLeft, bytesPerSecond } = status.repair;
      if (bytesLeft !== last.bytesLeft || bytesPerSecond > 0)
        last = { bytesLeft, sinceMs: clock.nowMs() };
      if (isDone(status) || (needsRepair && clock.nowMs() - last.sinceMs > STUCK_MS)) return status;
      await sleep(clock, POLL_MS, signal);
    }
  });
}

async function metadataEvents(session: Session, signal?: AbortSignal): Promise<ClusterEvent[]> {
  const events = await readEvents(session, { limit: MAX_EVENTS, signal });
  return events.filter(({ kind }) => kind === 'metadata' || kind === 'fork');
}

export async function scrub(session: Session, options: WaitOptions): Promise<ScrubReport> {
  const before = options.wait && (await watch(session, { signal: options.signal }, () => true));
  const earlier = before ? await metadataEvents(session, options.signal) : [];
  const { number } = await session.change('requestScrub', {}, options.signal);
  if (!before) return { number };
  const { nodes } = await watch(session, options, (status) =>
    status.nodes.every(({ state, scrub }) => state === 'down' || (scrub?.number ?? 0) >= number),
  );
  const badShards = nodes.reduce((sum, node) => sum + (node.scrub?.found ?? 0), 0);
  // A node's scrub may show as finished before its findings are in the log.
  if (badShards > 0) await sleep(session.clock, 2 * POLL_MS, options.signal);
  const after = await watch(
    session,
    options,
    ({ shards, repair }) => shards.invalid === 0 || repair.packsLeft === 0,
    true,
  );
  const { shards, lostOldShards = 0, disputedCatalogs } = after;
  const lostOldPacks = (after.lostOldPacks ?? 0) - (before.lostOldPacks ?? 0);
  const metadataFindings = (await metadataEvents(session, options.signal))
    .filter(({ atMs }) => !earlier.some((event) => event.atMs === atMs))
    .map(({ message }) => message);
  if (disputedCatalogs)
    metadataFindings.push(
      `The catalogs differ, as seen by ${listed(disputedCatalogs)}. Switch on another member, which can tell which is right.`,
    );
  return {
    number,
    badShards,
    ...(metadataFindings.length > 0 && { metadataFindings }),
    unrepairedShards: shards.invalid + lostOldShards,
    ...(lostOldShards > 0 && { lostOldShards }),
    ...(lostOldPacks > 0 && { lostOldPacks }),
    absentNodes: nodes.filter(({ state }) => state === 'down').map(({ name }) => name),
  };
}

/** Tells what a garbage collection has freed. Without `wait`, it has only `number`. */
export interface CollectionReport {
  number: number;
  /** The nodes that are up hold this much less than before. */
  freedBytes?: number;
  /** This many shards are no longer needed, and will be removed after `gc.grace`. */
  surplusShards?: number;
  /** These nodes are down. They free their shards when they are back. */
  absentNodes?: string[];
}

export async function collect(session: Session, options: WaitOptions): Promise<CollectionReport> {
  const before = options.wait && (await watch(session, { signal: options.signal }, () => true));
  const { number } = await session.change('requestCollection', {}, options.signal);
  if (!before) return { number };
  const { nodes, shards } = await watch(session, options, (status) =>
    status.nodes.every(({ state, collected = 0 }) => state === 'down' || collected >= number),
  );
  const freedBytes = nodes.reduce(
    (sum, { name, state, usedBytes }) =>
      sum +
      (state === 'up'
        ? (before.nodes.find((node) => node.name === name)?.usedBytes ?? usedBytes) - usedBytes
        : 0),
    0,
  );
  return {
    number,
    freedBytes: Math.max(0, freedBytes),
    surplusShards: shards.surplus,
    absentNodes: nodes.filter(({ state }) => state === 'down').map(({ name }) => name),
  };
}

/** Asks the leader what a change would do. Returns undefined if the leader is of release 0.1, which cannot tell. */
export async function preview(
  session: Session,
  change: RequestOf<'preview'>['change'],
  signal: AbortSignal | undefined,
): Promise<Preview | undefined> {
  if (change.kind === 'standing') checkNodeName(change.name);
  else if (Buffer.byteLength(change.code) > MAX_LABEL_BYTES)
    throw new LanStoreError('invalid-argument', `A code has at most ${MAX_LABEL_BYTES} bytes.`);
  try {
    const answer = await session.within(signal, (within) =>
      session.link.askLeader('preview', { change }, within),
    );
    return answer.preview;
  } catch (error) {
    if (hasCode(error, 'newer-format')) return undefined;
    throw error;
  }
}

export function checkNodeName(name: string): void {
  if (Buffer.byteLength(name) > 2 * MAX_LABEL_BYTES)
    throw new LanStoreError('not-found', 'No node has so long a name.');
}
