import { join } from 'node:path';
import { systemClock } from '../base/clock.js';
import { derive } from '../base/hash.js';
import { systemRandom } from '../base/random.js';
import { anyCodec } from '../fec/codecs.js';
import type { Contact } from '../mcast/address-book.js';
import type { Address } from '../mcast/address.js';
import { type Network, NO_NETWORK } from '../mcast/network.js';
import { UdpNetwork } from '../mcast/sockets/udp-network.js';
import type { ClusterKeys } from '../security/keys.js';
import { TrustListFile } from './cluster/trust-list-file.js';
import { HintsFile } from './cluster/hints.js';
import { LocalState } from './sync/offline/local-state.js';
import {
  defaultHome,
  fromEnvironment,
  loadProfile,
  type NetworkOptions,
  peerLookup,
} from './cluster/profile.js';
import { Session, type SessionParts } from './cluster/session.js';
import { LanStore } from './store.js';

/** Opens sessions on the real clock and network. */

export interface ConnectOptions extends NetworkOptions {
  /** The folder that `login` or `init` filled. By default `$LANSTORE_HOME`, or the XDG data folder. */
  home?: string | undefined;
  /** Work from the cache and the journal, without trying the network. By default `$LANSTORE_OFFLINE`. */
  offline?: boolean | undefined;
  /** False keeps nothing on this machine. */
  cache?: boolean | undefined;
  /** Told of what deserves attention and is no failure, such as a damaged shard or a stale answer. */
  onWarning?: ((message: string) => void) | undefined;
}

export async function openSession(
  parts: Pick<
    SessionParts,
    'keys' | 'trustList' | 'contacts' | 'onWarning' | 'isOffline' | 'isReadOnly' | 'shared'
  >,
  options: NetworkOptions,
  addresses: Address[],
): Promise<Session> {
  const peers = peerLookup(options, addresses);
  const openNetwork = (): Promise<Network> =>
    UdpNetwork.open({ ...options, ports: [0], joinGroups: false });
  const network = parts.isOffline ? NO_NETWORK : await openNetwork();
  return new Session({
    ...parts,
    clock: systemClock,
    random: systemRandom,
    codec: anyCodec,
    network,
    openNetwork,
    peers,
    isSharing: isSwitchedOn('LANSTORE_SHARED_READS', true),
  });
}

/** All that it takes to find a cluster, and no key of one's own. */
export interface Doorstep {
  cluster: ClusterKeys;
  network: NetworkOptions;
  contacts: Contact[];
  addresses: Address[];
}

/** Of the node that runs from a data folder. */
export async function doorstepAt(
  folder: string | undefined,
  cluster: ClusterKeys,
  given: NetworkOptions,
): Promise<Doorstep> {
  const node = folder === undefined ? undefined : await new HintsFile(folder).read();
  const network = {
    ...given,
    interface: given.interface ?? node?.interface,
    ipv6: given.ipv6 ?? node?.ipv6,
  };
  const addresses =
    node?.port === undefined ? [] : [{ host: network.ipv6 ? '::1' : '127.0.0.1', port: node.port }];
  return { cluster, network, contacts: node?.contacts ?? [], addresses };
}

export interface Connected {
  session: Session;
  local: LocalState | undefined;
  store: LanStore;
  doorstep: Doorstep;
  home: string;
}

/** Opens the cluster that this user is logged in to. The first operation finds its nodes. */
export async function connect(options: ConnectOptions = {}): Promise<LanStore> {
  return (await connectParts(options)).store;
}

/** For what is built on more than the store's methods. */
export async function connectParts(options: ConnectOptions): Promise<Connected> {
  const home = options.home ?? defaultHome();
  const profile = await loadProfile(home);
  const hintsFile = new HintsFile(home);
  const trustListFile = new TrustListFile(home, profile);
  const [{ contacts }, trustList] = await Promise.all([hintsFile.read(), trustListFile.read()]);
  const doorstep = await doorstepAt(profile.nodeFolder, profile.cluster, {
    interface: options.interface ?? fromEnvironment('LANSTORE_INTERFACE') ?? profile.interface,
    ipv6: options.ipv6 ?? profile.ipv6,
    peers: [
      ...(options.peers ?? []),
      ...(fromEnvironment('LANSTORE_PEER')?.split(',') ?? []),
      ...(profile.peers ?? []),
    ],
  });
  doorstep.contacts.unshift(...contacts);
  const session = await openSession(
    {
      keys: profile,
      trustList,
      contacts: doorstep.contacts,
      onWarning: options.onWarning,
      isOffline: options.offline ?? isSwitchedOn('LANSTORE_OFFLINE', false),
    },
    doorstep.network,
    doorstep.addresses,
  );
  // A home that is read-only or full costs only what these files would have saved.
  let saving = Promise.resolve();
  session.trust.watchers.add(
    () =>
      void (saving = saving
        .then(() => trustListFile.write(session.trust.trustList))
        .catch(() => undefined)),
  );
  // Another login to this home must neither see this user's files nor send their journal.
  const owner = derive(
    'local state',
    profile.cluster.discovery,
    Buffer.from(profile.user),
  ).toString('hex', 0, 8);
  const local =
    options.cache === false
      ? undefined
      : new LocalState(join(home, `files-${owner}`), systemClock, session.warn);
  const beforeClose = async (): Promise<void> => {
    await saving;
    if (!session.isOffline)
      await hintsFile.write({ contacts: session.endpoint.book.contacts() }).catch(() => undefined);
  };
  return { session, local, doorstep, home, store: new LanStore(session, { local, beforeClose }) };
}

function isSwitchedOn(variable: string, byDefault: boolean): boolean {
  const typed = fromEnvironment(variable);
  return typed === undefined ? byDefault : !/^(0|false|no|off)$/i.test(typed.trim());
}
