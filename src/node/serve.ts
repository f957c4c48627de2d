/** Runs a node on the real clock, network and disk. */
import { rm } from 'node:fs/promises';
import { abortable } from '../base/abort.js';
import { every, sleep, systemClock } from '../base/clock.js';
import { type Deferred, deferred } from '../base/deferred.js';
import { hasCode, LanStoreError, messageOf, toError } from '../base/errors.js';
import type { Logger } from '../base/logger.js';
import { systemRandom } from '../base/random.js';
import { MINUTE_MS } from '../base/units.js';
import { HintsFile } from '../client/hints.js';
import { type NetworkOptions, peerLookup } from '../client/profile.js';
import { anyCodec } from '../fec/codecs.js';
import { NODE_PORT } from '../mcast/address.js';
import type { Contact } from '../mcast/address-book.js';
import { checkInterfaceExists, isConfined } from '../mcast/interfaces.js';
import { UdpNetwork } from '../mcast/udp-network.js';
import { Ballast } from '../persist/ballast.js';
import { isDiskFull } from '../persist/database.js';
import { LogStore } from '../persist/log-store.js';
import { FileShardStore, type SpaceLimits } from '../persist/shard-store.js';
import { type Keytab, openKeytab } from '../security/kerberos.js';
import { clusterIdOf } from '../security/keys.js';
import { type BandwidthLimits, bytesPerSecondAt } from './bandwidth.js';
import { CatalogFiles } from './catalog-files.js';
import { allContacts } from './context.js';
import { certificateOf, DataFolder, type NodeKeys } from './data-folder.js';
import { releaseMemoryWhenIdle } from './idle-memory.js';
import { join, prepareJoin } from './join.js';
import { machineLoad, usageMeter } from './machine-usage.js';
import { Node } from './node.js';
import { Notes } from './notes.js';
import { DEFAULT_BUSY_SHARE, LOAD_SAMPLE_MS, OwnerLoad, readCpuTimes } from './owner-load.js';
import type { Description } from './reporter.js';
import { alignLog } from './snapshots.js';
import { StorageNode } from './storage-node.js';

const SAVE_HINTS_MS = 10_000;
const FULL_DISK_PAUSE_MS = 5000;

type CleanUp = () => unknown;

export interface ServeOptions extends NetworkOptions, SpaceLimits, BandwidthLimits, Description {
  data: string;
  /** Not asked for once the node is enrolled. */
  invite?: (() => Promise<string>) | undefined;
  /** The id of the invite's cluster, if that is known without asking. */
  invitedCluster?: string | undefined;
  port?: number | undefined;
  /** The file with the key for Kerberos logins. */
  keytab?: string | undefined;
  /** The share of the CPU that other programs may use before background work yields. */
  busyShare?: number | undefined;
  /** The node has done all that depends on this machine alone. It may be called again, with news. */
  onReady?: ((status: string) => void) | undefined;
  logger: Logger;
  /** Stops the node. */
  signal: AbortSignal;
}

/** Resolves when the signal has stopped the node, and rejects if the node cannot go on. */
export async function serve(options: ServeOptions): Promise<void> {
  const folder = new DataFolder(options.data);
  const cleanUps: CleanUp[] = [];
  try {
    checkInterfaceExists(options);
    const found = await folder.readKeys();
    const keytab = options.keytab === undefined ? undefined : openKeytab(options.keytab);
    const { keys: first, invite } = found?.certificate
      ? { keys: found }
      : await prepareJoin(folder, found, await (options.invite?.() ?? folder.readInvite()));
    if (!invite) folder.checkLogExists();

    // The log's lock keeps a second node out of the folder.
    const ballast = new Ballast(folder.path);
    const log = await openLog(folder, ballast);
    cleanUps.push(() => log.close());
    if (invite) options.onReady?.('Waiting to join the cluster');
    const { keys, contacts } = invite
      ? await join(invite, first, options)
      : { keys: first, contacts: [] };
    if (invite) {
      await log.sync();
      await folder.writeKeys(keys);
    }
    await rm(folder.invite, { force: true });
    if (keytab && certificateOf(keys).role === 'storage')
      throw new LanStoreError(
        'invalid-argument',
        'A storage-only node cannot take Kerberos logins. Give --keytab to a member.',
      );
    if (found?.certificate) warnOfOtherCluster(found, options);
    while (!options.signal.aborted)
      await run({ folder, keys, log, contacts, ballast, keytab }, options);
  } catch (error) {
    if (!(options.signal.aborted && hasCode(error, 'aborted'))) throw error;
  } finally {
    for (const cleanUp of cleanUps.reverse()) await cleanUp();
  }
}

async function openLog(folder: DataFolder, ballast: Ballast): Promise<LogStore> {
  try {
    return new LogStore(folder.log);
  } catch (error) {
    if (!isDiskFull(error) || !(await ballast.drop())) throw error;
    return new LogStore(folder.log);
  }
}

function warnOfOtherCluster(
  { cluster }: NodeKeys,
  { invitedCluster, logger, data }: ServeOptions,
): void {
  if (invitedCluster === undefined || invitedCluster === clusterIdOf(cluster)) return;
  logger.warn(
    { data, cluster: clusterIdOf(cluster), invitedCluster },
    '--join is ignored: this folder belongs to another cluster. To join, give an empty folder',
  );
}

interface Enrolled {
  folder: DataFolder;
  keys: NodeKeys;
  log: LogStore;
  contacts: Contact[];
  ballast: Ballast;
  keytab: Keytab | undefined;
}

interface Life {
  ended: Deferred<void>;
  cleanUps: CleanUp[];
  hasDamagedCatalog: boolean;
}

/** One life of the node. It resolves if the node is to be started again. */
async function run(enrolled: Enrolled, options: ServeOptions): Promise<void> {
  const { logger, signal } = options;
  const cleanUps: CleanUp[] = [];
  let failure: unknown;
  const life: Life = { ended: deferred(), cleanUps, hasDamagedCatalog: false };
  try {
    const node = await start(enrolled, options, life);
    await abortable(life.ended.promise, signal).catch(async (error: unknown) => {
      if (signal.aborted) await node.leave();
      throw error;
    });
  } catch (error) {
    failure = error;
  }
  for (const cleanUp of cleanUps.reverse()) await cleanUp();
  if (life.hasDamagedCatalog) return CatalogFiles.putAside(enrolled.folder.catalog, logger);
  if (failure === undefined) return;
  if (!isDiskFull(failure)) throw toError(failure);
  const hadBallast = await enrolled.ballast.drop();
  logger.error(
    { data: enrolled.folder.path },
    hadBallast
      ? 'The disk is full. The node goes on with its emergency space'
      : 'The disk is full. The node waits for room',
  );
  if (hadBallast) return;
  options.onReady?.('Waiting for room on the disk');
  await sleep(systemClock, FULL_DISK_PAUSE_MS, signal);
}

async function openCatalog(
  { folder, log }: Enrolled,
  logger: Logger,
  life: Life,
): Promise<CatalogFiles> {
  const files = await CatalogFiles.open(folder.catalog, logger, () => {
    life.hasDamagedCatalog = true;
    life.ended.resolve();
  });
  life.cleanUps.push(() => files.close());
  await alignLog(log, files.catalog);
  return files;
}

async function start(
  enrolled: Enrolled,
  options: ServeOptions,
  life: Life,
): Promise<Node | StorageNode> {
  const { folder, keys, log, contacts, ballast, keytab } = enrolled;
  const { ended, cleanUps } = life;
  const { logger, name, zone, http } = options;
  const notes = new Notes(log, systemClock);
  await notes.beginRun(systemRandom, options);
  const { role } = certificateOf(keys);
  const catalogDisk = role === 'member' ? await openCatalog(enrolled, logger, life) : undefined;
  const catalog = catalogDisk?.catalog;

  const hintsFile = new HintsFile(folder.path);
  const hints = await hintsFile.read();
  // The port of the last run comes first: it is where the others will look.
  const ports =
    options.port === undefined ? [hints.port ?? NODE_PORT, NODE_PORT, 0] : [options.port];
  const network = await UdpNetwork.open({ ...options, ports, joinGroups: true });
  cleanUps.push(() => network.close());

  const parts = {
    keys,
    name,
    zone,
    http,
    logger,
    network,
    notes,
    clock: systemClock,
    random: systemRandom,
    shards: new FileShardStore(folder.shards, notes.current),
    contacts: [...hints.contacts, ...contacts],
    peers: peerLookup(options),
    load: machineLoad,
    usage: usageMeter(),
    isBusy: watchOwner(options, cleanUps),
    bytesPerSecond: () => bytesPerSecondAt(options, localNowMs()),
    onFatal: ended.reject,
  };
  const node = catalogDisk
    ? new Node({
        ...parts,
        log,
        sampleBook: log,
        catalog: catalogDisk.catalog,
        catalogDisk,
        keytab,
        codec: anyCodec,
        onSnapshot: ended.resolve,
      })
    : new StorageNode(parts);
  cleanUps.push(() => node.stop());

  const saveHints = (): void => {
    // Without a catalog, the address book is all that the node knows.
    const known =
      node instanceof Node && catalog?.isFounded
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
    void ballast.restore();
  };
  saveHints();
  cleanUps.push(
    releaseMemoryWhenIdle(() => [log, catalog].forEach((database) => database?.dropCache())),
  );
  cleanUps.push(every(systemClock, SAVE_HINTS_MS, saveHints));
  logger.info(
    {
      cluster: clusterIdOf(keys.cluster),
      data: folder.path,
      interfaces: network.interfaceNames,
      port: network.port,
      offload: network.offload,
      role,
      kerberos: keytab?.service,
    },
    'The node is running',
  );
  options.onReady?.(`Running on UDP port ${network.port}`);
  return node;
}

function watchOwner(options: ServeOptions, cleanUps: CleanUp[]): () => boolean {
  // On loopback the other programs are the cluster's other nodes.
  const { busyShare = isConfined(options) ? Infinity : DEFAULT_BUSY_SHARE, logger } = options;
  const load = new OwnerLoad(busyShare);
  const sample = (): void => {
    const wasBusy = load.isBusy;
    load.sample(readCpuTimes());
    if (load.isBusy === wasBusy) return;
    logger.info({}, wasBusy ? 'The PC is calm again' : 'The PC is busy, so background work yields');
  };
  if (busyShare < Infinity) cleanUps.push(every(systemClock, LOAD_SAMPLE_MS, sample));
  return () => load.isBusy;
}

/** What this PC's clock shows, counted as if that were UTC. */
function localNowMs(): number {
  const now = new Date();
  return now.getTime() - now.getTimezoneOffset() * MINUTE_MS;
}
