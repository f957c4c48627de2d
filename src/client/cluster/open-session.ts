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
  /** This is the folder that `login` or `init` filled. The default is `$LANSTORE_HOME`, or else the XDG data folder. */
  home?: string | undefined;
  /**
   * If true, the store works from the cache and the journal, and never tries the network. The default is
   * `$LANSTORE_OFFLINE`.
   */
  offline?: boolean | undefined;
  /** If false, no cache and no journal are kept on this machine. */
  cache?: boolean | undefined;
  /** This is called for what deserves attention but is not a failure, such as a damaged shard or a stale answer. */
  onWarning?: ((message: string) => void) | undefined;
}

export async function openSession(
  parts: Omit<SessionParts, 'clock' | 'random' | 'codec' | 'network' | 'openNetwork' | 'peers'>,
  options: NetworkOptions,
  addresses: Address[],
): Promise<Session> {
  // Addons are loaded now, so that no transfer mistakes a missing one for a bad shard or a failed node.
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

/** What it takes to find a cluster. It holds no key of a device or a user. */
export interface ClusterLocator {
  cluster: ClusterKeys;
  network: NetworkOptions;
  contacts: Contact[];
  addresses: Address[];
}

/** Builds a locator from the hints of the node that runs from this data folder, if there is one. Given options win. */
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
