/** Opens sessions on the real clock and network. */
import { systemClock } from '../../base/clock.js';
import { systemRandom } from '../../base/random.js';
import { loadRequiredAddons } from '../../base/system/addons.js';
import { anyCodec } from '../../fec/codecs.js';
import type { Contact } from '../../mcast/address-book.js';
import type { Address } from '../../mcast/address.js';
import { type Network, NO_NETWORK } from '../../mcast/network.js';
import { UdpNetwork } from '../../mcast/sockets/udp-network.js';
import type { ClusterKeys } from '../../security/keys.js';
import { HintsFile } from './hints.js';
import { type NetworkOptions, peerLookup } from './profile.js';
import { Session, type SessionParts } from './session.js';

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
  parts: Omit<SessionParts, 'clock' | 'random' | 'codec' | 'network' | 'openNetwork' | 'peers'>,
  options: NetworkOptions,
  addresses: Address[],
): Promise<Session> {
  // Now, so that no transfer takes a missing addon for a bad shard or a failed node.
  loadRequiredAddons(false);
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
  });
}

/** All that it takes to find a cluster, and no key of one's own. */
export interface ClusterLocator {
  cluster: ClusterKeys;
  network: NetworkOptions;
  contacts: Contact[];
  addresses: Address[];
}

/** Of the node that runs from a data folder. */
export async function locatorOfNode(
  folder: string | undefined,
  cluster: ClusterKeys,
  given: NetworkOptions,
): Promise<ClusterLocator> {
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
