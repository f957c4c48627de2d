import { join } from 'node:path';
import { systemClock } from '../base/clock.js';
import { derive } from '../base/hash.js';
import { loadRequiredAddons } from '../base/system/addons.js';
import {
  type ConnectOptions,
  openSession,
  type ClusterLocator,
  locatorOfNode,
  isSwitchedOn,
} from './cluster/open-session.js';
import { TrustListFile } from './cluster/trust-list-file.js';
import { HintsFile } from './cluster/hints.js';
import { LocalState } from './sync/offline/local-state.js';
import { defaultHome, fromEnvironment, loadProfile } from './cluster/profile.js';
import { Session } from './cluster/session.js';
import { LanStore } from './store.js';

export interface Connected {
  session: Session;
  local: LocalState | undefined;
  store: LanStore;
  locator: ClusterLocator;
  home: string;
}

/** Opens the cluster that this user is logged in to. The first operation finds its nodes. */
export async function connect(options: ConnectOptions = {}): Promise<LanStore> {
  return (await connectParts(options)).store;
}

/** For what is built on more than the store's methods. */
export async function connectParts(options: ConnectOptions): Promise<Connected> {
  // Now, so that the cache and the journal never meet a missing addon halfway through a change.
  loadRequiredAddons(options.cache !== false);
  const home = options.home ?? defaultHome();
  const profile = await loadProfile(home);
  const hintsFile = new HintsFile(home);
  const trustListFile = new TrustListFile(home, profile);
  const [{ contacts }, trustList] = await Promise.all([hintsFile.read(), trustListFile.read()]);
  const locator = await locatorOfNode(profile.nodeFolder, profile.cluster, {
    interface: options.interface ?? fromEnvironment('LANSTORE_INTERFACE') ?? profile.interface,
    ipv6: options.ipv6 ?? profile.ipv6,
    peers: [
      ...(options.peers ?? []),
      ...(fromEnvironment('LANSTORE_PEER')?.split(',') ?? []),
      ...(profile.peers ?? []),
    ],
  });
  locator.contacts.unshift(...contacts);
  const session = await openSession(
    {
      keys: profile,
      trustList,
      contacts: locator.contacts,
      onWarning: options.onWarning,
      isOffline: options.offline ?? isSwitchedOn('LANSTORE_OFFLINE', false),
    },
    locator.network,
    locator.addresses,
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
  return { session, local, locator, home, store: new LanStore(session, { local, beforeClose }) };
}
