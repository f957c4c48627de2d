import type { Clock } from '../base/clock.js';
import { hasCode, LanStoreError } from '../base/errors.js';
import type { Logger } from '../base/logger.js';
import type { Random } from '../base/random.js';
import type { Catalog } from '../catalog/catalog.js';
import type { NodeRecord } from '../catalog/cluster/nodes.js';
import type { ErasureCodec } from '../fec/codec.js';
import type { Contact } from '../mcast/address-book.js';
import { MAX_ADDRESSES } from '../mcast/address-book.js';
import type { Endpoint } from '../mcast/endpoint.js';
import type { BandwidthLimiter } from '../mcast/channel/bandwidth-limiter.js';
import { isDamage } from '../persist/sqlite/database.js';
import type { ShardStore, Space } from '../persist/shards/shard-store.js';
import type { RequestOf, ResponseOf } from '../protocol/calls.js';
import type { Holder } from '../protocol/calls/declare.js';
import type { Caller } from '../protocol/invoke.js';
import type { Telemetry } from '../protocol/status.js';
import type { Identity } from '../security/keys.js';
import { Trust } from '../security/trust.js';
import type { Authority } from './access/authority.js';
import type { ClusterTime } from './peers/cluster-time.js';
import type { Consensus } from './log/consensus.js';
import type { DiskHealth } from './disk/disk-health.js';
import type { Links } from './peers/links.js';
import type { LocalState } from './local-state.js';
import type { Presence } from './peers/presence.js';
import { Refusals } from './access/refusals.js';
import type { SoftwareRelease } from './log/release.js';

/** What is amiss with a member's log and catalog. Each is left out unless it is true. */
export type MetadataState = Pick<
  Telemetry,
  'hasForgotten' | 'isRebuilding' | 'isMerging' | 'seesFork' | 'isDisputed'
>;

/** The parts of any running node, as its calls and its background work see them. */
export interface NodeBase {
  id: number;
  release: SoftwareRelease;
  identity: Identity;
  trust: Trust;
  clock: Clock;
  random: Random;
  logger: Logger;
  time: ClusterTime;
  endpoint: Endpoint;
  links: Links;
  shards: ShardStore;
  disk: DiskHealth;
  localState: LocalState;
  refusals: Refusals;
  /** The shard bytes that clients have read and written here. */
  traffic: Pick<Telemetry, 'readBytes' | 'writtenBytes'>;
  telemetry: () => Telemetry;
  metadataState: () => MetadataState;
  /** Every shard waits here before it leaves the node. */
  sending: BandwidthLimiter;
  /** Background work then yields to the PC's owner. */
  isBusy: () => boolean;
  leader: () => number | undefined;
  /** Aborts when the node stops, after which the catalog may be closed. */
  signal: AbortSignal;
}

/** Those of a member. */
export interface Context extends NodeBase {
  catalog: Catalog;
  consensus: Consensus;
  presence: Presence;
  authority: Authority;
  codec: ErasureCodec;
}

export function contactOf({ identity, endpoint }: Context, key: Buffer): Contact {
  if (!key.equals(identity.channel.publicKey)) return endpoint.book.contactOf(key);
  return { key, addresses: endpoint.network.addresses().slice(0, MAX_ADDRESSES) };
}

export function allContacts(context: Context): Contact[] {
  return context.catalog.nodes.enrolled().map(({ key }) => contactOf(context, key));
}

/** Only a leader knows who is down. Without one, a client finds out by trying. */
export function holderOf(context: Context, { id, name, key, standing }: NodeRecord): Holder {
  const isUp =
    standing !== 'removed' && (!context.consensus.isLeading || context.presence.isUp(id));
  const isRemoved = standing === 'removed' || undefined;
  return { id, name, isUp, contact: contactOf(context, key), isRemoved };
}

/** A node's own report if there is one, and otherwise what the catalog knows. */
export function spaceOf(
  { presence }: Context,
  node: NodeRecord,
  storedBytes: Map<number, number>,
): Space {
  const report = presence.reportOf(node.id);
  return {
    capacityBytes: report?.capacityBytes ?? node.capacityBytes,
    // A report may be older than the latest packs.
    usedBytes: Math.max(report?.usedBytes ?? 0, storedBytes.get(node.id) ?? 0),
  };
}

/** Without vitals for a leader, which has them from the reports, unless it must know of trouble at once. */
export function pingAnswer(
  { localState, telemetry, disk, metadataState }: NodeBase,
  { lead }: RequestOf<'ping'>,
  { enrolment }: Caller,
): ResponseOf<'ping'> {
  const hasFault = disk.fault !== undefined || Object.values(metadataState()).includes(true);
  const wantsVitals = (!lead || hasFault) && enrolment?.role === 'member';
  return { run: localState.current.run, telemetry: wantsVitals ? telemetry() : undefined };
}

/** For background work, which is simply tried again. */
export function reportFailure({ logger, signal }: NodeBase, error: unknown, what: string): void {
  // Damage to the catalog is dealt with where it is found.
  if (signal.aborted || hasCode(error, 'not-leader', 'aborted') || isDamage(error)) return;
  if (error instanceof LanStoreError && error.code !== 'internal')
    logger.warn({ cause: error.message }, what);
  else logger.error({ err: error }, what);
}
