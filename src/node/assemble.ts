/** Builds the long-lived parts of a node from its options: first those that every node has, then a member's. */
import { MIB } from '../base/limits.js';
import { VERSION } from '../base/system/version.js';
import type { Catalog } from '../catalog/catalog.js';
import type { ErasureCodec } from '../fec/codec.js';
import type { Address } from '../mcast/address.js';
import type { Contact } from '../mcast/address-book.js';
import { BandwidthLimiter } from '../mcast/channel/bandwidth-limiter.js';
import { Endpoint } from '../mcast/endpoint.js';
import type { Credentials } from '../mcast/endpoint-parts.js';
import type { Network } from '../mcast/network.js';
import type { ShardStore } from '../persist/shards/shard-store.js';
import type { Load, Telemetry } from '../protocol/status.js';
import type { Keytab } from '../security/kerberos.js';
import { type Identity, identityFrom } from '../security/keys.js';
import { Trust } from '../security/trust.js';
import { Authority } from './access/authority.js';
import { Refusals } from './access/refusals.js';
import type { ShardCallParts } from './calls/shard-calls.js';
import { certificateOf, type NodeKeys } from './disk/data-folder.js';
import { DiskHealth, type DiskParts } from './disk/disk-health.js';
import type { LocalState } from './local-state.js';
import type { ClusterView } from './log/cluster-view.js';
import { Consensus, type DurableLog } from './log/consensus.js';
import type { Retention } from './log/log-trimmer.js';
import { checkReadable, type SoftwareRelease, THIS_RELEASE } from './log/release.js';
import type { CatalogDisk } from './log/catalog-disk.js';
import type { SampleStore } from './monitoring/series.js';
import { ClusterTime } from './peers/cluster-time.js';
import { Links, type PeerParts } from './peers/links.js';
import { type MetadataState, Presence } from './peers/presence.js';
import type { Runtime } from './runtime.js';
import type { Description } from './storage/reporter.js';

/** The memory for shards that are arriving or being written. */
const ARRIVING_BYTES = 32 * MIB;

/** Everything that a node touches outside itself, so that a test can supply any of it. */
export interface NodeOptions
  extends Omit<Runtime, 'signal'>, Description, Pick<DiskParts, 'logFault'> {
  keys: NodeKeys;
  network: Network;
  /** `beginRun` must have been called on it. */
  localState: LocalState;
  shards: ShardStore;
  /** Where other nodes were last seen. */
  contacts: Contact[];
  peers(): Promise<Address[]>;
  /** The larger of the machine's CPU and memory load, from 0 to 1. */
  load(): number;
  /** The CPU and memory load of the last seconds, each by itself, for `status` and the dashboard. */
  usage(): Load;
  /** Whether other programs keep the PC busy. */
  isBusy: () => boolean;
  /** The bandwidth limit for shards that applies now, in each direction. */
  bytesPerSecond: () => number;
  /** Ends this run of the node after an error that it cannot go on from. */
  onFatal: (error: unknown) => void;
  release?: SoftwareRelease | undefined;
}

export interface MemberOptions extends NodeOptions {
  codec: ErasureCodec;
  /** `alignLog` must have aligned it with the catalog. */
  log: DurableLog;
  sampleStore: SampleStore;
  retention?: Retention;
  catalog: Catalog;
  catalogDisk: CatalogDisk;
  keytab?: Keytab | undefined;
  /** Asks for a restart of the node: to use a snapshot that it has fetched, or to set its own catalog aside. */
  onRestartDue: () => void;
}

/** How a member and a storage-only node differ in the parts that both have. */
interface NodeHooks extends Pick<Credentials, 'certificateFrom'>, Pick<DiskParts, 'logWaitMs'> {
  signal: AbortSignal;
  leader: () => number | undefined;
  metadataState: () => MetadataState;
  onNetworkChange: () => void;
  nameOf?: (id: number) => string | undefined;
}

/** The parts of any running node. */
export interface NodeParts extends NodeOptions, NodeHooks, PeerParts, ShardCallParts {
  release: SoftwareRelease;
  identity: Identity;
  time: ClusterTime;
  disk: DiskHealth;
  refusals: Refusals;
  telemetry: () => Telemetry;
}

/** The parts of a member. */
export type MemberParts = NodeParts & MemberOptions & ClusterView & { authority: Authority };

export function assembleNode(options: NodeOptions, hooks: NodeHooks): NodeParts {
  const { keys, clock, random, logger, network, localState, release = THIS_RELEASE } = options;
  const { certificateFrom, nameOf, metadataState, onNetworkChange } = hooks;
  const identity = identityFrom(keys.seed);
  const trust = new Trust(keys.cluster, localState.current.trustList);
  const endpoint = new Endpoint({
    clock,
    random,
    network,
    credentials: {
      trust,
      keyPair: identity.channel,
      certificate: keys.certificate,
      certificateFrom,
    },
    protocol: release.protocol,
    bulkBytes: ARRIVING_BYTES,
    bulkLimiter: new BandwidthLimiter(clock, options.bytesPerSecond),
    onNetworkChange,
  });
  for (const contact of options.contacts)
    if (!contact.key.equals(endpoint.key)) endpoint.book.learn(contact);
  const traffic = { readBytes: 0, writtenBytes: 0 };
  const disk = new DiskHealth({ ...options, ...hooks });
  return {
    ...options,
    ...hooks,
    id: certificateOf(keys).id,
    links: new Links(clock, endpoint, trust, nameOf),
    time: new ClusterTime(clock),
    refusals: new Refusals(logger),
    traffic,
    telemetry: () => ({
      version: VERSION,
      load: options.usage(),
      sentBytes: network.sentBytes,
      receivedBytes: endpoint.receivedBytes,
      ...traffic,
      disk: disk.fault,
      isMissingShards: disk.isMissingShards || undefined,
      ...metadataState(),
    }),
    sending: new BandwidthLimiter(clock, options.bytesPerSecond),
    release,
    identity,
    trust,
    endpoint,
    shards: disk.shards,
    disk,
  };
}

export function assembleMember(
  options: MemberOptions,
  events: Pick<NodeHooks, 'signal' | 'onNetworkChange'> & { onLeaderChange: () => void },
): MemberParts {
  const { catalog, release: { protocol } = THIS_RELEASE } = options;
  checkReadable(catalog, protocol);
  const base: NodeParts = assembleNode(options, {
    ...events,
    leader: () => consensus.leader,
    logWaitMs: () => consensus.syncWaitMs,
    metadataState: () => consensus.metadataState,
    certificateFrom: (key) => authority.ownCertificateFrom(key),
    nameOf: (id) => catalog.nodes.get(id)?.name,
  });
  const { id, links, endpoint, trust } = base;
  const authority = new Authority({ ...base, catalog });
  const consensus: Consensus = new Consensus({
    ...options,
    id,
    links,
    protocol,
    broadcast: (bytes) => endpoint.broadcasts.send(bytes),
    onApplied: () => authority.follow(),
    onLeaderChange: events.onLeaderChange,
  });
  endpoint.broadcasts.subscriber = {
    key: () => authority.groupKey,
    onMessage: (bytes) => consensus.receive(bytes),
  };
  const presence = new Presence({
    ...base,
    nodes: catalog.nodes,
    lead: () =>
      consensus.isLeading
        ? { slot: catalog.appliedSlot, edition: trust.trustList.edition }
        : undefined,
  });
  return { ...options, ...base, consensus, presence, authority };
}
