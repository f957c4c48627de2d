import { join } from 'node:path';
import { derive } from '../base/hash.js';
import { NO_NETWORK } from '../mcast/network.js';
import { LocalState } from './offline/local-state.js';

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
  /** Work from the cache and the journal, without trying the network. By default `$LANSTORE_OFFLINE`. */
  offline?: boolean | undefined;
  /** False keeps nothing on this machine. */
  cache?: boolean | undefined;
  /** Told of what deserves attention and is no failure, such as a damaged shard or a stale answer. */
  onWarning?: ((message: string) => void) | undefined;
}

export async function openSession(
  parts: Pick<SessionParts, 'keys' | 'bulletin' | 'contacts' | 'onWarning' | 'isOffline'>,
  options: NetworkOptions,
  addresses: Address[],
): Promise<Session> {
  const peers = peerLookup(options, addresses);
  const network = parts.isOffline
    ? NO_NETWORK
    : await UdpNetwork.open({ ...options, ports: [0], joinGroups: false });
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
      isOffline:
        options.offline ??
        !/^(0|false|no|off)$/i.test(fromEnvironment('LANSTORE_OFFLINE')?.trim() ?? '0'),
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
  return new LanStore(session, { local, beforeClose });
}
