/** Runs a node on the real clock, network and disk. */
import { abortable } from '../base/abort.js';
import { every, systemClock } from '../base/clock.js';
import { deferred } from '../base/deferred.js';
import { hasCode, messageOf } from '../base/errors.js';
import type { Logger } from '../base/logger.js';
import { systemRandom } from '../base/random.js';
import { Catalog } from '../catalog/catalog.js';
import { HintsFile } from '../client/hints.js';
import { type NetworkOptions, peerLookup } from '../client/profile.js';
import { NODE_PORT } from '../mcast/address.js';
import type { Contact } from '../mcast/address-book.js';
import { checkInterfaceExists } from '../mcast/interfaces.js';
import { UdpNetwork } from '../mcast/udp-network.js';
import { LogStore } from '../persist/log-store.js';
import { FileShardStore, type SpaceLimits } from '../persist/shard-store.js';
import { clusterIdOf } from '../security/keys.js';
import { allContacts } from './context.js';
import { DataFolder, type NodeKeys } from './data-folder.js';
import { machineName } from './found.js';
import { releaseMemoryWhenIdle } from './idle-memory.js';
import { join, prepareJoin } from './join.js';
import { Node } from './node.js';
import type { Description } from './reporter.js';

const SAVE_HINTS_MS = 10_000;

export interface ServeOptions extends NetworkOptions, SpaceLimits, Description {
  data: string;
  /** Not asked for once the node is enrolled. */
  invite?: (() => Promise<string>) | undefined;
  port?: number | undefined;
  logger: Logger;
  /** Stops the node. */
  signal: AbortSignal;
}

/** Resolves when the signal has stopped the node, and rejects if the node cannot go on. */
export async function serve(options: ServeOptions): Promise<void> {
  const folder = new DataFolder(options.data);
  const cleanUps: (() => unknown)[] = [];
  try {
    checkInterfaceExists(options);
    const found = await folder.readKeys();
    const { keys, invite } = found?.certificate
      ? { keys: found }
      : await prepareJoin(folder, found, await options.invite?.());
    if (!invite) folder.checkLogExists();

    // The log's lock keeps a second node out of the folder.
    const log = new LogStore(folder.log);
    cleanUps.push(() => log.close());
    let contacts: Contact[] = [];
    if (invite) {
      const joined = await join(invite, keys, { ...options, name: options.name ?? machineName() });
      [keys.certificate, contacts] = [joined.certificate, joined.contacts];
      await log.sync();
      await folder.writeKeys(keys);
    }
    await run({ folder, keys, log, contacts, cleanUps }, options);
  } catch (error) {
    if (!(options.signal.aborted && hasCode(error, 'aborted'))) throw error;
  } finally {
    for (const cleanUp of cleanUps.reverse()) await cleanUp();
  }
}

interface Enrolled {
  folder: DataFolder;
  keys: NodeKeys;
  log: LogStore;
  contacts: Contact[];
  cleanUps: (() => unknown)[];
}

async function run(
  { folder, keys, log, contacts, cleanUps }: Enrolled,
  options: ServeOptions,
): Promise<void> {
  const { logger, signal, name, zone } = options;
  const catalog = new Catalog(folder.catalog);
  cleanUps.push(() => catalog.close());
  const hintsFile = new HintsFile(folder.path);
  const hints = await hintsFile.read();
  // The port of the last run comes first: it is where the others will look.
  const ports =
    options.port === undefined ? [hints.port ?? NODE_PORT, NODE_PORT, 0] : [options.port];
  const network = await UdpNetwork.open({ ...options, ports, joinGroups: true });
  cleanUps.push(() => network.close());

  const fatal = deferred<never>();
  const node = new Node({
    keys,
    name,
    zone,
    clock: systemClock,
    random: systemRandom,
    logger,
    network,
    log,
    catalog,
    shards: new FileShardStore(folder.shards, options),
    contacts: [...hints.contacts, ...contacts],
    peers: peerLookup(options),
    onFatal: fatal.reject,
  });
  cleanUps.push(() => node.stop());

  const saveHints = (): void => {
    // Until the catalog has arrived, the address book is all that the node knows.
    const known = catalog.clusterSeed()
      ? allContacts(node.context)
      : node.context.endpoint.book.contacts();
    hintsFile
      .write({
        interface: options.interface,
        ipv6: options.ipv6,
        port: network.port,
        contacts: known,
      })
      .catch((error: unknown) =>
        logger.warn({ cause: messageOf(error) }, 'Cannot note where the other nodes are'),
      );
  };
  saveHints();
  cleanUps.push(
    releaseMemoryWhenIdle(() => [log, catalog].forEach((database) => database.dropCache())),
  );
  cleanUps.push(every(systemClock, SAVE_HINTS_MS, saveHints));
  logger.info(
    {
      cluster: clusterIdOf(keys.cluster),
      data: folder.path,
      interfaces: network.interfaceNames,
      port: network.port,
      offload: network.offload,
    },
    'The node is running',
  );
  await abortable(fatal.promise, signal);
}
