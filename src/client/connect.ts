/** Puts a client together: the session, the layers of backends around the cluster, and the store on top. */
import { dirname, join } from 'node:path';
import { systemClock } from '../base/clock.js';
import { derive } from '../base/hash.js';
import { loadRequiredAddons } from '../base/system/addons.js';
import type { Backend } from './backend/backend.js';
import { ClusterBackend } from './cluster-backend.js';
import {
  type ConnectOptions,
  openSession,
  type ClusterLocator,
  locatorOfNode,
} from './cluster/open-session.js';
import { TrustListFile } from './cluster/trust-list-file.js';
import { HintsFile } from './cluster/hints.js';
import { OutsideBackend } from './outside/outside-backend.js';
import { Downloader } from './read/download.js';
import { PackReader } from './read/pack-reader.js';
import type { Remote } from './remote.js';
import { SharedStreams, SharingSource } from './shared-stream/shared-streams.js';
import { CachingBackend } from './sync/offline/caching-backend.js';
import { LocalState } from './sync/offline/local-state.js';
import { defaultHome, fromEnvironment, loadProfile } from './cluster/profile.js';
import { Session } from './cluster/session.js';
import { LanStore } from './store.js';
import { OfflineBackend } from './sync/offline/offline-backend.js';
import { Offline } from './sync/offline/offline.js';

export interface Connected {
  session: Session;
  local: LocalState | undefined;
  store: LanStore;
  locator: ClusterLocator;
  home: string;
}

/** Opens the cluster that this user is logged in to. Its nodes are not looked for until the first operation. */
export async function connect(options: ConnectOptions = {}): Promise<LanStore> {
  return (await connectParts(options)).store;
}

/** Connects as `connect` does, and also returns the parts that gateways and mounts build on. */
export async function connectParts(options: ConnectOptions): Promise<Connected> {
  // Addons are loaded now, so that the cache and the journal never find one missing halfway through a change.
  loadRequiredAddons(options.cache !== false);
  const home = options.home ?? defaultHome();
  const profile = await loadProfile(home);
  const hintsFile = new HintsFile(home);
  const trustListFile = new TrustListFile(home, profile.certificate);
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
  // Failures to save the trust list and the hints are ignored, so that a read-only or full home still works.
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
  return { session, local, locator, home, store: openStore(session, { local, beforeClose }) };
}

/** Builds a store on an open session. Closing the store closes the session. */
export function openStore(
  session: Session,
  { local, beforeClose }: { local?: LocalState; beforeClose?: () => Promise<void> } = {},
): LanStore {
  const remote = openRemote(session);
  return new LanStore(local ? withCache(remote, local) : remote, {
    offline: local && new Offline(remote, local),
    home: local && dirname(local.folder),
    async close() {
      await Promise.all([beforeClose?.(), session.close()]);
      local?.close();
    },
  });
}

/** Builds the backend for the cluster, with shared streams under its downloads and outside paths around it. */
export function openRemote(session: Session): Remote {
  const reader = new PackReader(session);
  const streams = new SharedStreams(session, reader);
  const isSharing = isSwitchedOn('LANSTORE_SHARED_READS', true);
  const downloader = new Downloader(session, reader, (source) =>
    isSharing ? new SharingSource(source, streams) : source,
  );
  return new OutsideBackend(new ClusterBackend(session, downloader));
}

/** Puts the cache in front of the cluster, or offline in its place. */
export function withCache(remote: Remote, local: LocalState): Backend {
  const offline = new OfflineBackend(remote.session, local);
  return remote.session.isOffline ? offline : new CachingBackend(remote, local, offline);
}

function isSwitchedOn(variable: string, byDefault: boolean): boolean {
  const typed = fromEnvironment(variable);
  return typed === undefined ? byDefault : !/^(0|false|no|off)$/i.test(typed.trim());
}
