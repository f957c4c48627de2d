/** Opens sessions on the real clock and network. */
import { systemClock } from '../base/clock.js';
import { systemRandom } from '../base/random.js';
import { ronomonCodec } from '../fec/ronomon.js';
import type { Address } from '../mcast/address.js';
import { UdpNetwork } from '../mcast/udp-network.js';
import { BulletinFile } from './bulletin-file.js';
import { HintsFile } from './hints.js';
import {
  defaultHome,
  fromEnvironment,
  loadProfile,
  type NetworkOptions,
  peerLookup,
} from './profile.js';
import { Session, type SessionParts } from './session.js';
import { LanStore } from './store.js';

export interface ConnectOptions extends NetworkOptions {
  /** The folder that `login` or `init` filled. By default `$LANSTORE_HOME`, or the XDG data folder. */
  home?: string | undefined;
  /** Told of what deserves attention and is no failure, such as a damaged shard or a stale answer. */
  onWarning?: ((message: string) => void) | undefined;
}

export async function openSession(
  parts: Pick<SessionParts, 'keys' | 'bulletin' | 'contacts' | 'onWarning'>,
  options: NetworkOptions,
  addresses: Address[],
): Promise<Session> {
  const peers = peerLookup(options, addresses);
  const network = await UdpNetwork.open({ ...options, ports: [0], joinGroups: false });
  return new Session({
    ...parts,
    clock: systemClock,
    random: systemRandom,
    codec: ronomonCodec,
    network,
    peers,
  });
}

/** Opens the cluster that this user is logged in to. The first operation finds its nodes. */
export async function connect(options: ConnectOptions = {}): Promise<LanStore> {
  const home = options.home ?? defaultHome();
  const profile = await loadProfile(home);
  const hintsFile = new HintsFile(home);
  const bulletinFile = new BulletinFile(home, profile);
  const [{ contacts }, bulletin] = await Promise.all([hintsFile.read(), bulletinFile.read()]);
  const node =
    profile.nodeFolder === undefined ? undefined : await new HintsFile(profile.nodeFolder).read();
  const network = {
    interface:
      options.interface ??
      fromEnvironment('LANSTORE_INTERFACE') ??
      profile.interface ??
      node?.interface,
    ipv6: options.ipv6 ?? profile.ipv6 ?? node?.ipv6,
    peers: [
      ...(options.peers ?? []),
      ...(fromEnvironment('LANSTORE_PEER')?.split(',') ?? []),
      ...(profile.peers ?? []),
    ],
  };
  const ownNode =
    node?.port === undefined ? [] : [{ host: network.ipv6 ? '::1' : '127.0.0.1', port: node.port }];
  const session = await openSession(
    {
      keys: profile,
      bulletin,
      contacts: [...contacts, ...(node?.contacts ?? [])],
      onWarning: options.onWarning,
    },
    network,
    ownNode,
  );
  // A home that is read-only or full costs only what these files would have saved.
  let saving = Promise.resolve();
  session.trust.watchers.add(
    () =>
      void (saving = saving
        .then(() => bulletinFile.write(session.trust.bulletin))
        .catch(() => undefined)),
  );
  return new LanStore(session, async () => {
    await saving;
    await hintsFile.write({ contacts: session.endpoint.book.contacts() }).catch(() => undefined);
  });
}
