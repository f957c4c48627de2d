/**
 * On the leader: lets a wiped PC that joins again replace the node that it was, and removes that node later.
 *
 * The recognition (recognition.ts) may be wrong or a lie, so it only renames the old node and has its shards rebuilt
 * (catalog/cluster/nodes.ts). The node stays enrolled, and its first report reinstates it
 * (../calls/membership-calls.ts). It is removed only once no pack and no quorum counts on it.
 */
import { sleep } from '../../base/clock.js';
import { hasCode, LanStoreError } from '../../base/errors.js';
import { MAX_NODES } from '../../base/limits.js';
import { DAY_MS, HOUR_MS, SECOND_MS } from '../../base/values/units.js';
import type { NodeRecord } from '../../catalog/cluster/nodes.js';
import type { NewNode } from '../../protocol/records.js';
import { isSpent } from '../log/cluster-view.js';
import { notLeader } from '../log/consensus.js';
import type { PeerParts } from '../peers/links.js';
import { scanHealth } from '../repair/health-scan.js';
import { Job, type Worker, type WorkerParts } from '../worker.js';
import { submit, type WriteParts } from '../writes/acknowledgement.js';
import { formerNodesOf, type JoiningPc } from './recognition.js';

/** A node counts as silent after this many pings, a second apart. A stall of the leader does not use them up. */
const PING_COUNT = 3;
/** A new leader goes on pinging until it has led this long, since some nodes have yet to find it. */
const SETTLING_MS = 10 * SECOND_MS;
/** A replaced node stays enrolled for this long, in case that it is only switched off. */
const KEPT_MS = 14 * DAY_MS;
const REVIEW_SECONDS = 60;
/** While data is unreadable no node is removed, and the scan that finds this out is repeated only this often. */
const RESCAN_MS = HOUR_MS;

type ReplacementParts = WriteParts & PeerParts;

/** Enrols a node, in place of the node that its PC was if that one does not answer. */
export async function enrolNode(
  parts: ReplacementParts,
  digest: Buffer,
  node: NewNode,
  cards: JoiningPc['cards'],
): Promise<void> {
  const { catalog, presence } = parts;
  const former =
    catalog.protocolLevel.current >= 2
      ? formerNodesOf({ name: node.name, cards }, catalog.nodes.enrolled())
      : [];
  const silent = await silentAmong(parts, former);
  if (catalog.nodes.enrolled().length >= MAX_NODES) await removeSpent(parts, 0);
  try {
    await submit(
      parts,
      silent.length > 0
        ? { kind: 'replaceNode', digest, node, silent }
        : { kind: 'enrolNode', digest, node },
      'availableCopies',
    );
  } catch (error) {
    const willHaveRoom = catalog.nodes
      .enrolled()
      .some(({ replacement, standing }) => replacement && standing === 'draining');
    if (!hasCode(error, 'limit-exceeded') || !willHaveRoom) throw error;
    // A node keeps trying to join after this error.
    throw new LanStoreError(
      'unavailable',
      `A cluster has at most ${MAX_NODES} nodes. There will be room once the shards of a replaced node are rebuilt.`,
    );
  }
  presence.recheck(silent);
}

/**
 * The ids of those nodes that answer no ping. It does not go by `Presence`, which on a new leader takes a node for down
 * that has not been heard yet.
 */
async function silentAmong(parts: ReplacementParts, nodes: NodeRecord[]): Promise<number[]> {
  const { clock, consensus, links, presence, signal } = parts;
  const startMs = clock.nowMs();
  let silent = nodes.map(({ id }) => id).filter((id) => id !== parts.id);
  for (let count = 0; silent.length > 0; count++) {
    if (!consensus.isLeading) throw notLeader();
    if (count >= PING_COUNT && presence.ledMs >= SETTLING_MS) break;
    // An answer shows in `silenceMs`, as does anything else that the node sends.
    for (const id of silent) links.call(id, 'ping', {}, { signal }).catch(() => undefined);
    await sleep(clock, SECOND_MS, signal);
    silent = silent.filter((id) => links.silenceMs(id) >= clock.nowMs() - startMs);
  }
  return silent;
}

/**
 * Removes the nodes that nothing needs, and that were replaced at least `keptMs` ago. Returns false if they stay
 * because data is unreadable: a disk that turns up may have copies that the catalog no longer counts.
 */
async function removeSpent(parts: ReplacementParts, keptMs: number): Promise<boolean> {
  const { catalog, time, logger } = parts;
  const due = (): NodeRecord[] =>
    catalog.nodes
      .enrolled()
      .filter(({ replacement }) => replacement && time.nowMs() - replacement.atMs >= keptMs)
      .filter((node) => isSpent(parts, node));
  if (due().length === 0) return true;
  if ((await scanHealth(parts)).packs.unavailable > 0) return false;
  const nodes = due();
  if (nodes.length === 0) return true;
  await submit(
    parts,
    { kind: 'removeReplaced', nodes: nodes.map(({ id }) => id) },
    'availableCopies',
  );
  logger.info({ nodes: nodes.map(({ name }) => name) }, 'Replaced nodes have been removed');
  return true;
}

export class ReplacedNodeRemover implements Worker {
  readonly job: Job;

  constructor(private readonly parts: ReplacementParts & WorkerParts) {
    this.job = new Job(parts, 'replaced-nodes', 'Cannot remove the replaced nodes');
  }

  tick(second: number): void {
    // Until a new leader has heard from the nodes, it cannot tell which are there.
    if (second % REVIEW_SECONDS !== 0 || this.parts.presence.ledMs < SETTLING_MS) return;
    this.job.start(async () => {
      if (!(await removeSpent(this.parts, KEPT_MS))) this.job.postpone(RESCAN_MS);
    });
  }
}
