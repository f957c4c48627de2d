/** Wake-on-LAN for the machines of the cluster. */
import { sleep } from '../../base/clock.js';
import { hasCode, LanStoreError } from '../../base/errors.js';
import {
  magicPacket,
  type NetworkCard,
  WAKE_ROUND_PAUSE_MS,
  WAKE_ROUNDS,
} from '../../base/system/network-card.js';
import { byName, listed } from '../../base/text.js';
import { isLoopback } from '../../mcast/address.js';
import type { ClusterStatus } from '../../protocol/status.js';
import type { ListedNode } from '../../security/trust.js';
import { VersionLease } from '../read/version-lease.js';
import { lookUp } from '../read/listing.js';
import type { Abortable, Session } from '../cluster/session.js';

/**
 * Chooses the machines to wake. At most one field may be given. With none, the machines are woken that a quorum,
 * unreadable files or writes need.
 */
export interface WakeTarget {
  /** The nodes with these names are woken. */
  names?: string[] | undefined;
  /** If true, every node that is not up is woken. */
  all?: boolean | undefined;
  /** The machines are woken without which this file cannot be read. */
  path?: string | undefined;
}

export interface WakeReport {
  /** Packets have been sent to these nodes. Whether a machine has started shows in `status`. */
  woken: string[];
  /** No packets were sent to these nodes, for the reasons given. */
  skipped: { name: string; reason: string }[];
}

type Machine = ListedNode & { name: string };

/** Wakes machines. Any user may do so, since anyone on the LAN could, but a read-only token or a share link may not. */
export async function wake(session: Session, target: WakeTarget & Abortable): Promise<WakeReport> {
  checkMayWake(session, target);
  return session.within(target.signal, async (within) => {
    const status = await statusIfAny(session, within);
    const machines = knownMachines(session);
    const names = new Set(await wantedNames(session, target, status, machines, within));
    const report: WakeReport = { woken: [], skipped: [] };
    const cards: NetworkCard[] = [];
    for (const machine of machines.filter(({ name }) => names.has(name))) {
      const reason = reasonToSkip(machine, status);
      if (reason) report.skipped.push({ name: machine.name, reason });
      else {
        report.woken.push(machine.name);
        cards.push(...(machine.cards ?? []));
      }
    }
    await sendPackets(session, cards, within);
    return report;
  });
}

/** The reason for skipping a machine that is already running. */
export const IS_UP = 'it is up';

function checkMayWake(session: Session, { names = [], all, path }: WakeTarget): void {
  if (session.isReadOnly)
    throw new LanStoreError(
      'denied',
      'Permission denied: a read-only token or a share link cannot wake machines.',
    );
  if (session.isOffline)
    throw new LanStoreError(
      'unreachable',
      'That needs the network. Run it without --offline and LANSTORE_OFFLINE.',
    );
  if ([names.length > 0, all, path !== undefined].filter(Boolean).length > 1)
    throw new LanStoreError(
      'invalid-argument',
      'Wake either named machines, or all, or those of one file.',
    );
}

/** Returns the status, or undefined if no member answers. Asking also brings the trust list up to date. */
async function statusIfAny(
  { link }: Session,
  signal: AbortSignal,
): Promise<ClusterStatus | undefined> {
  link.expireTrustList();
  try {
    return (await link.lookup('status', {}, signal)).status;
  } catch (error) {
    if (hasCode(error, 'unreachable', 'unavailable')) return undefined;
    throw error;
  }
}

function knownMachines({ trust }: Session): Machine[] {
  const machines = trust.trustList.nodes
    .map((node) => ({ ...node, name: node.name ?? `node-${node.id}` }))
    .sort(byName);
  if (machines.length > 0) return machines;
  throw new LanStoreError(
    'unreachable',
    'No node answers, and this client has never seen the list of machines. Switch one on by hand, or wake them from a PC that has used the cluster.',
  );
}

async function wantedNames(
  session: Session,
  { names = [], all, path }: WakeTarget,
  status: ClusterStatus | undefined,
  machines: Machine[],
  signal: AbortSignal,
): Promise<string[]> {
  const known = machines.map(({ name }) => name);
  const unknown = names.find((name) => !known.includes(name));
  if (unknown !== undefined)
    throw new LanStoreError(
      'not-found',
      `There is no node "${unknown}". The nodes are ${listed(known)}.`,
    );
  if (names.length > 0) return names;
  if (all) return known;
  if (!status) {
    // The voters may have changed while the machines went off, so waking the last known voters may not give a quorum.
    session.warn('No member answers, so all machines are woken that this client last knew of.');
    return known;
  }
  if (path !== undefined) return neededByFile(session, path, status, signal);
  // Every machine that could help is woken, since some may be unplugged or not set up to wake.
  const { quorum, files, writes } = status.needed;
  return [quorum, files, writes].flatMap((needed) => needed?.of ?? []);
}

/** Returns the absent holders of those of the file's packs that have fewer than k holders up. */
async function neededByFile(
  session: Session,
  path: string,
  { nodes }: ClusterStatus,
  signal: AbortSignal,
): Promise<string[]> {
  const { entry } = await lookUp(session, { path }, signal);
  if (!entry.version || entry.outside)
    throw new LanStoreError(
      entry.type === 'directory' ? 'is-a-directory' : 'invalid-argument',
      `${path} is not a stored file. Name one, or name nothing to wake what all files need.`,
    );
  const up = new Set(nodes.flatMap(({ name, state }) => (state === 'up' ? name : [])));
  const needed = new Set<string>();
  const lease = new VersionLease(session, signal);
  try {
    for (let start = 0; start < entry.size;) {
      const range = { version: entry.version.id, start, end: entry.size };
      const { found, packs, holders } = await lease.find([range]);
      const names = new Map(
        holders.flatMap(({ id, name }) => (session.trust.node(id) ? [[id, name]] : [])),
      );
      for (const { pack } of packs) {
        const all = pack.shards.flatMap(({ node }) => names.get(node) ?? []);
        const absent = all.filter((name) => !up.has(name));
        if (all.length - absent.length < pack.code.k) for (const name of absent) needed.add(name);
      }
      const last = found[0]?.at(-1);
      start = last ? Math.max(start + 1, last.position + last.bytes) : entry.size;
    }
  } finally {
    lease.release();
  }
  return [...needed];
}

function reasonToSkip(
  { name, cards = [] }: Machine,
  status: ClusterStatus | undefined,
): string | undefined {
  if (status?.nodes.some((node) => node.name === name && node.state === 'up')) return IS_UP;
  return cards.length === 0
    ? 'it has never reported a hardware address, as a node on loopback or a VPN has none'
    : undefined;
}

async function sendPackets(
  { endpoint: { network }, clock, warn }: Session,
  cards: NetworkCard[],
  signal: AbortSignal,
): Promise<void> {
  for (let round = 0; round < WAKE_ROUNDS && cards.length > 0; round++) {
    const sent = await Promise.all(
      cards.map(({ mac, broadcast }) => network.broadcast(magicPacket(mac), broadcast)),
    );
    if (round === 0 && !sent.includes(true))
      throw new LanStoreError(
        'unreachable',
        'This machine cannot send on any network. "lanstore doctor" says why.',
      );
    await sleep(clock, WAKE_ROUND_PAUSE_MS, signal);
  }
  if (cards.length > 0 && network.addresses().every(({ host }) => isLoopback(host)))
    warn('This client is confined to loopback, so the packets have not left this machine.');
}
