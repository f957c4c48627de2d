/** Starts a new history from one member, when the majority of the voters is gone for good. */
import { systemClock } from '../base/clock.js';
import { LanStoreError, present } from '../base/errors.js';
import type { Logger } from '../base/logger.js';
import { systemRandom } from '../base/random.js';
import { DAY_MS, plural } from '../base/units.js';
import type { Catalog } from '../catalog/catalog.js';
import type { NodeRecord } from '../catalog/types.js';
import { openSession } from '../client/connect.js';
import { HintsFile } from '../client/hints.js';
import type { NetworkOptions } from '../client/profile.js';
import { LogStore } from '../persist/log-store.js';
import { invoke } from '../protocol/invoke.js';
import { KEY_BYTES } from '../security/keys.js';
import { CatalogFiles } from './catalog-files.js';
import type { DurableLog } from './consensus.js';
import { certificateOf, DataFolder, type NodeKeys } from './data-folder.js';
import { Notes } from './notes.js';
import { replay } from './replay.js';
import { alignLog, type CatalogDisk } from './snapshots.js';

const LISTEN_MS = 2500;
/** Going further back needs --force. */
const UNDO_MS = 7 * DAY_MS;
const LEAST_SKIPPED_IDS = 1024;

export interface RecoverOptions extends NetworkOptions {
  data: string;
  /** Go ahead although the cluster has a leader, or another member knows more. */
  force: boolean;
  /** Start from the catalog that this member had before a recovery replaced it. */
  undo: boolean;
  logger: Logger;
  signal: AbortSignal;
}

export interface Recovered {
  node: string;
  /** They lose their seats, and take this member's catalog if they come back. */
  fencedVoters: string[];
  /** Changes after this one are lost. */
  lastChange: Date;
  /** The other nodes that answered, and those that did not. */
  answering: string[];
  silent: string[];
  /** What cannot be read unless some of the silent nodes come back. */
  unreadablePacks: number;
}

/**
 * Takes all that this member has accepted for chosen, and makes it the only voter of a new epoch. A member
 * that hears of a higher epoch stops voting for good, and catches up by snapshot.
 */
export async function startEpoch(
  log: DurableLog,
  catalog: Catalog,
  disk: CatalogDisk,
  id: number,
  wallMs: number,
  heardEpoch: number,
): Promise<void> {
  const { epoch } = log.state();
  // One step, or a crash could leave a catalog that is ahead of its log.
  catalog.atomically(() => {
    replay(log, catalog);
    beginHistory(catalog, id, Math.max(epoch, heardEpoch), wallMs);
  });
  await disk.sync();
  await alignLog(log, catalog);
}

function beginHistory(catalog: Catalog, id: number, lastEpoch: number, wallMs: number): void {
  // The time makes the epoch and the ids differ from those of a recovery on another member.
  const epoch = Math.max(lastEpoch + 1, Math.round(wallMs));
  catalog.atomically(() => {
    catalog.transactions.forgetOpen();
    catalog.repairs.restart(epoch);
    catalog.roster.skipIds(LEAST_SKIPPED_IDS + (epoch % 4096));
    catalog.markAsStart({ epoch, voters: [id] });
  });
}

/** The node must be stopped. */
export async function recover(options: RecoverOptions): Promise<Recovered> {
  const folder = new DataFolder(options.data);
  const keys = await folder.readKeys();
  if (!keys?.certificate)
    throw new LanStoreError(
      'not-found',
      `${folder.path} holds no node. Give the data folder of a member that has survived.`,
    );
  if (certificateOf(keys).role === 'storage')
    throw new LanStoreError(
      'invalid-argument',
      `${folder.path} is a storage-only node, which has no catalog. Recover from a member.`,
    );
  folder.checkLogExists();
  const log = new LogStore(folder.log);
  let files: CatalogFiles | undefined;
  try {
    files = await CatalogFiles.open(folder.catalog, options.logger);
    let { catalog } = files;
    await alignLog(log, catalog);
    const [id, notes, { voters, chosen, floor, epoch }] = [
      certificateOf(keys).id,
      new Notes(log, systemClock),
      log.state(),
    ];
    if (options.undo) checkUndo(files, notes.current.ownEpoch === epoch, options);
    const isFit = (base: Catalog): boolean =>
      base.isSound() && base.roster.node(id)?.standing !== 'removed';
    if (
      options.undo
        ? !files.withFenced(isFit)[0]
        : chosen === 0 || catalog.appliedSlot < floor || !isFit(catalog)
    ) {
      throw new LanStoreError(
        'unavailable',
        `${folder.path} has no whole catalog of a member. Recover from another node.`,
      );
    }
    const others = await askAround(folder, keys, options);
    if (options.undo) {
      await files.revive((fenced) =>
        beginHistory(fenced, id, Math.max(epoch, notes.current.epoch), systemClock.wallMs()),
      );
      files.close();
      files = await CatalogFiles.open(folder.catalog, options.logger);
      ({ catalog } = files);
      await alignLog(log, catalog);
    } else {
      if (!options.force) checkIsBest(others, chosen, catalog);
      await startEpoch(log, catalog, files, id, systemClock.wallMs(), notes.current.epoch);
    }
    await notes.change({ banishment: undefined, ownEpoch: log.state().epoch });
    const members = catalog.roster.nodes();
    const isThere = (node: NodeRecord): boolean =>
      node.id === id || others.some(({ key }) => key.equals(node.key));
    const namesOf = (matches: (node: NodeRecord) => boolean): string[] =>
      members.flatMap((node) => (node.id !== id && matches(node) ? [node.name] : []));
    return {
      node: catalog.roster.node(id)?.name ?? '',
      fencedVoters: namesOf((node) => voters.includes(node.id)),
      lastChange: new Date(catalog.progress().timeMs),
      answering: namesOf(isThere),
      silent: namesOf((node) => !isThere(node)),
      unreadablePacks: countUnreadable(
        catalog,
        new Set(members.filter(isThere).map((node) => node.id)),
      ),
    };
  } finally {
    files?.close();
    log.close();
  }
}

function checkUndo(files: CatalogFiles, beganHere: boolean, { data, force }: RecoverOptions): void {
  const [keptMs] = files.withFenced((fenced) => fenced.progress().timeMs);
  if (keptMs === undefined)
    throw new LanStoreError(
      'not-found',
      `No recovery has replaced the catalog in ${data}. Undo it on one of the nodes that it fenced.`,
    );
  if (force || (!beganHere && systemClock.wallMs() - keptMs < UNDO_MS)) return;
  throw new LanStoreError(
    'unavailable',
    `${beganHere ? 'The last recovery began on this node, and is undone on one that it fenced. ' : ''}This would take the cluster back to ${new Date(keptMs).toISOString()}. If you mean that, add --force.`,
  );
}

interface Answer {
  key: Buffer;
  leads: boolean;
  appliedSlot: number;
}

/** As a guest, so that nobody takes this process for the node. */
async function askAround(
  folder: DataFolder,
  { cluster }: NodeKeys,
  options: RecoverOptions,
): Promise<Answer[]> {
  const hints = await new HintsFile(folder.path).read();
  const network = {
    interface: options.interface ?? hints.interface,
    ipv6: options.ipv6 ?? hints.ipv6,
    peers: options.peers,
  };
  const { endpoint, link } = await openSession(
    { keys: { seed: systemRandom.bytes(KEY_BYTES), cluster }, contacts: hints.contacts },
    network,
    [],
  );
  try {
    const answers = (await link.sightAll(LISTEN_MS, options.signal)).map(async (key) => {
      const { leader, appliedSlot } = await invoke(await endpoint.connect(key), 'locate', {});
      return { key, leads: leader?.key.equals(key) ?? false, appliedSlot };
    });
    return (await Promise.allSettled(answers)).flatMap((one) =>
      one.status === 'fulfilled' ? [one.value] : [],
    );
  } finally {
    link.close();
    await endpoint.close();
  }
}

function checkIsBest(others: Answer[], chosen: number, { roster }: Catalog): void {
  const nameOf = ({ key }: Answer): string =>
    roster.nodes().find((node) => node.key.equals(key))?.name ?? 'A newer node';
  const leader = others.find(({ leads }) => leads);
  if (leader)
    throw new LanStoreError(
      'unavailable',
      `${nameOf(leader)} leads the cluster, so it needs no recovery. Start this node as usual.`,
    );
  const [freshest] = others.toSorted((a, b) => b.appliedSlot - a.appliedSlot);
  if (!freshest || freshest.appliedSlot <= chosen) return;
  throw new LanStoreError(
    'unavailable',
    `${nameOf(freshest)} has ${plural(freshest.appliedSlot - chosen, 'change')} that this node lacks. Stop it and recover there, or give them up with --force.`,
  );
}

function countUnreadable({ packs }: Catalog, up: Set<number>): number {
  let count = 0;
  for (
    let page = packs.facts(0, 1000);
    page.length > 0;
    page = packs.facts(present(page.at(-1)).number + 1, 1000)
  )
    count += page.filter(
      ({ k, shards }) =>
        shards.filter(({ node, isInvalid }) => up.has(node) && !isInvalid).length < k,
    ).length;
  return count;
}
