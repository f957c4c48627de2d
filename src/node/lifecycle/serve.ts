/**
 * Runs a node on the real clock, network and disk.
 *
 * `serve` enrols the node if need be, and then starts it again and again in this process. A run ends when a snapshot
 * has arrived, when damage is found, and when the disk fails or works again. Each run releases all that it has opened
 * before the next begins. Only `EnrolledNode` outlives it.
 */
import { rm } from 'node:fs/promises';
import { abortable, Scope } from '../../base/abort.js';
import { every, systemClock } from '../../base/clock.js';
import { type Deferred, deferred, unwatched } from '../../base/deferred.js';
import { hasCode, LanStoreError, messageOf, toError } from '../../base/errors.js';
import type { Logger } from '../../base/logger.js';
import { systemRandom } from '../../base/random.js';
import { MINUTE_MS } from '../../base/values/units.js';
import type { Catalog } from '../../catalog/catalog.js';
import { type Hints, HintsFile } from '../../client/cluster/hints.js';
import { type NetworkOptions, peerLookup } from '../../client/cluster/profile.js';
import { anyCodec } from '../../fec/codecs.js';
import { NODE_PORT } from '../../mcast/address.js';
import type { Contact } from '../../mcast/address-book.js';
import { checkInterfaceExists, isConfined } from '../../mcast/sockets/interfaces.js';
import { UdpNetwork } from '../../mcast/sockets/udp-network.js';
import type { LogStore } from '../../persist/log/log-store.js';
import { FileShardStore, type SpaceLimits } from '../../persist/shards/shard-store.js';
import { type Keytab, openKeytab } from '../../security/kerberos.js';
import { clusterIdOf } from '../../security/keys.js';
import type { TrustList } from '../../security/trust.js';
import { certificateOf, DataFolder, type NodeKeys } from '../disk/data-folder.js';
import { LogDisk } from '../disk/log-disk.js';
import { type BandwidthLimits, bytesPerSecondAt } from '../host/bandwidth.js';
import { releaseMemoryWhenIdle } from '../host/idle-memory.js';
import { machineLoad, usageMeter } from '../host/machine-usage.js';
import { DEFAULT_BUSY_SHARE, LOAD_SAMPLE_MS, OwnerLoad, readCpuTimes } from '../host/owner-load.js';
import { SleepGuard } from '../host/sleep-guard.js';
import { systemBusAddress } from '../host/system-bus.js';
import { LocalState } from '../local-state.js';
import { CatalogFiles } from '../log/catalog-files.js';
import { openFrozenCatalog } from '../log/frozen-catalog.js';
import type { CatalogDisk } from '../log/catalog-disk.js';
import { checkLogFile, DAMAGED_CATALOG, openMemberCatalog } from '../metadata/open-metadata.js';
import { locationOf } from '../host/location.js';
import { Node } from '../node.js';
import { contactsOf } from '../peers/links.js';
import { StorageNode } from '../storage-node.js';
import type { Description } from '../storage/reporter.js';
import { join, prepareJoin } from './join.js';

const SAVE_HINTS_MS = 10_000;
const CHECK_FILES_MS = 5000;

type CleanUp = () => unknown;

interface ServeOptions extends NetworkOptions, SpaceLimits, BandwidthLimits, Description {
  data: string;
  /** Supplies the invite. It is not called once the node is enrolled. */
  invite?: (() => Promise<string>) | undefined;
  /** The id of the invite's cluster, if that is known without asking. */
  invitedCluster?: string | undefined;
  port?: number | undefined;
  /** The file with the key for Kerberos logins. */
  keytab?: string | undefined;
  /** The share of the CPU that other programs may use before background work yields. */
  busyShare?: number | undefined;
  /** Called when the node has done all that depends on this machine alone, and again when its status changes. */
  onReady?: ((status: string) => void) | undefined;
  logger: Logger;
  /** Stops the node. */
  signal: AbortSignal;
}

/** Resolves when the signal has stopped the node, and rejects if the node cannot go on. */
export async function serve(options: ServeOptions): Promise<void> {
  const folder = new DataFolder(options.data);
  const disk = new LogDisk(folder, options.logger, options.name);
  let sleepGuard: SleepGuard | undefined;
  try {
    checkInterfaceExists(options);
    const found = await folder.readKeys();
    const keytab = options.keytab === undefined ? undefined : openKeytab(options.keytab);
    const { keys: first, invite } = found?.certificate
      ? { keys: found }
      : await prepareJoin(folder, found, await (options.invite?.() ?? folder.readInvite()));
    if (!invite) folder.checkLogExists();

    const log = invite && disk.openLog();
    sleepGuard = guardSleep(options);
    if (invite) options.onReady?.('Waiting to join the cluster');
    const { keys, contacts } = invite
      ? await join(invite, first, options)
      : { keys: first, contacts: [] };
    if (log) {
      await log.sync();
      await folder.writeKeys(keys);
    }
    await rm(folder.invite, { force: true }).catch((error: unknown) =>
      options.logger.warn({ cause: messageOf(error) }, 'Cannot remove the invite'),
    );
    if (keytab && certificateOf(keys).role === 'storage')
      throw new LanStoreError(
        'invalid-argument',
        'A storage-only node cannot take Kerberos logins. Give --keytab to a member.',
      );
    if (found?.certificate) warnOfOtherCluster(found, options);
    const enrolled: EnrolledNode = { folder, keys, disk, contacts, keytab, sleepGuard };
    while (!options.signal.aborted)
      await runOnce(enrolled, options).catch((error: unknown) => disk.onFailure(error));
  } catch (error) {
    if (!(options.signal.aborted && hasCode(error, 'aborted'))) throw error;
  } finally {
    sleepGuard?.close();
    disk.close();
  }
}

function guardSleep(options: ServeOptions): SleepGuard | undefined {
  const { isAlwaysOn = false, logger } = options;
  const busAddress = systemBusAddress(options);
  if (busAddress === undefined) return undefined;
  return new SleepGuard({ busAddress, isAlwaysOn, clock: systemClock, logger });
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

interface EnrolledNode {
  folder: DataFolder;
  keys: NodeKeys;
  disk: LogDisk;
  contacts: Contact[];
  keytab: Keytab | undefined;
  sleepGuard: SleepGuard | undefined;
  /** These two are carried over from the last run, since the disk may have lost them or refused to store them. */
  hints?: Hints;
  trustList?: TrustList;
}

interface RunState {
  /** Resolves to have the node started again, and rejects with the error that ends the run. */
  ended: Deferred<void>;
  cleanUps: CleanUp[];
  hasDamagedCatalog: boolean;
  isWritableAgain?: boolean;
}

/** Starts the node, waits for the end of its run and cleans up. Resolves if the node is to be started again. */
async function runOnce(enrolled: EnrolledNode, options: ServeOptions): Promise<void> {
  const { logger, signal } = options;
  const { disk, sleepGuard } = enrolled;
  let failure: unknown;
  const state: RunState = { ended: deferred(), cleanUps: [], hasDamagedCatalog: false };
  // A start that fails never awaits this promise.
  void unwatched(state.ended.promise);
  try {
    const node = await start(enrolled, options, state);
    if (sleepGuard) state.cleanUps.push(sleepGuard.attach(node.storage.reporter));
    await watchDisk(enrolled, node instanceof Node, state);
    await abortable(state.ended.promise, signal).catch(async (error: unknown) => {
      if (signal.aborted) await node.storage.reporter.leave();
      throw error;
    });
  } catch (error) {
    failure = error;
  }
  for (const cleanUp of state.cleanUps.reverse()) await cleanUp();
  if (state.hasDamagedCatalog) {
    disk.countDamage(enrolled.folder.catalog);
    await new LocalState(disk.openLog(), systemClock).recordIncident(DAMAGED_CATALOG);
    return CatalogFiles.putAside(enrolled.folder.catalog, logger);
  }
  if (failure !== undefined) throw toError(failure);
  if (state.isWritableAgain) disk.resume();
}

async function openCatalog(
  { folder, disk }: EnrolledNode,
  log: LogStore,
  localState: LocalState,
  logger: Logger,
  state: RunState,
): Promise<CatalogDisk & { catalog: Catalog }> {
  if (disk.isLogStopped) {
    const frozen = await openFrozenCatalog(folder.catalog, log, logger);
    state.cleanUps.push(() => frozen.close());
    return frozen;
  }
  const files = await openMemberCatalog(folder, log, localState, logger, () => {
    state.hasDamagedCatalog = true;
    state.ended.resolve();
  });
  state.cleanUps.push(() => files.close());
  log.migrateTo(files.catalog.protocolLevel.current);
  return files;
}

async function start(
  enrolled: EnrolledNode,
  options: ServeOptions,
  state: RunState,
): Promise<Node | StorageNode> {
  const { folder, keys, disk, contacts, keytab } = enrolled;
  const { isLogStopped } = disk;
  const { ended, cleanUps } = state;
  const { logger, name, zone, http, isAlwaysOn } = options;
  const log = isLogStopped ? await disk.copyLog() : disk.openLog();
  if (isLogStopped) cleanUps.push(() => log.close());
  const localState = new LocalState(disk.localStateStoreOn(log, ended.reject), systemClock);
  const { run: lastRun, trustList } = localState.current;
  if (disk.wasLogDamaged && lastRun.number === 0) await localState.skipForgottenRuns();
  await localState.beginRun(systemRandom, options, locationOf(folder.path));
  // A new run counts only once it is durable, so a node with a stopped log goes on as its last run.
  if (isLogStopped)
    await localState.change({ run: lastRun, trustList: enrolled.trustList ?? trustList });
  const { role } = certificateOf(keys);
  if (role === 'member' && !isLogStopped)
    await checkLogFile(folder, log, localState, disk.wasLogDamaged, logger);
  disk.wasLogDamaged = false;
  const catalogDisk =
    role === 'member' ? await openCatalog(enrolled, log, localState, logger, state) : undefined;
  const catalog = catalogDisk?.catalog;

  const hintsFile = new HintsFile(folder.path);
  const stored = await hintsFile.read();
  const hints = enrolled.hints ?? stored;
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
    isAlwaysOn,
    logger,
    network,
    localState,
    clock: systemClock,
    random: systemRandom,
    shards: new FileShardStore(folder.shards, localState.current),
    contacts: [...hints.contacts, ...contacts],
    peers: peerLookup(options),
    load: machineLoad,
    usage: usageMeter(),
    isBusy: watchOwner(options, cleanUps),
    bytesPerSecond: () => bytesPerSecondAt(options, localNowMs()),
    logFault: () => disk.fault,
    onFatal: ended.reject,
  };
  const node = catalogDisk
    ? new Node({
        ...parts,
        log,
        sampleStore: log,
        catalog: catalogDisk.catalog,
        catalogDisk,
        keytab,
        codec: anyCodec,
        onRestartDue: ended.resolve,
      })
    : new StorageNode(parts);
  cleanUps.push(() => node.stop());
  cleanUps.push(() => (enrolled.trustList = node.context.trust.trustList));

  const saveHints = (): void => {
    // Without a catalog, the address book is all that the node knows.
    const known =
      node instanceof Node && catalog?.isInitialized
        ? contactsOf(node.context.endpoint, catalog.nodes.enrolled())
        : node.context.endpoint.book.contacts();
    const { port } = network;
    enrolled.hints = { interface: options.interface, ipv6: options.ipv6, port, contacts: known };
    if (isLogStopped) return;
    hintsFile
      .write(enrolled.hints)
      .catch((error: unknown) =>
        logger.warn({ cause: messageOf(error) }, 'Cannot note where the other nodes are'),
      );
    void disk.ballast.restore();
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
  options.onReady?.(
    `Running on UDP port ${network.port}${isLogStopped ? ', for reads only: the disk takes no writes' : ''}`,
  );
  return node;
}

/** Ends the run when the node's files vanish, or when a stopped log can be written again. */
async function watchDisk(
  { disk }: EnrolledNode,
  hasCatalog: boolean,
  state: RunState,
): Promise<void> {
  const { ended, cleanUps } = state;
  if (disk.isLogStopped) {
    const scope = new Scope();
    cleanUps.push(() => scope.end());
    disk.untilWritable(scope.signal).then(() => {
      state.isWritableAgain = true;
      ended.resolve();
    }, ended.reject);
    return;
  }
  const check = await disk.watchFiles(hasCatalog);
  let checking: Promise<void> | undefined;
  const checkOnce = (): void => {
    checking ??= check()
      .catch(ended.reject)
      .finally(() => (checking = undefined));
  };
  cleanUps.push(every(systemClock, CHECK_FILES_MS, checkOnce));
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
