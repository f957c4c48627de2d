/** `lanstore recover`: starts a new epoch from one member, when the majority of the voters is gone for good. */
import { systemClock } from '../../base/clock.js';
import { LanStoreError, present } from '../../base/errors.js';
import type { Logger } from '../../base/logger.js';
import { listed } from '../../base/text.js';
import { DAY_MS, plural } from '../../base/values/units.js';
import { Catalog } from '../../catalog/catalog.js';
import type { NodeRecord } from '../../catalog/cluster/nodes.js';
import type { NetworkOptions } from '../../client/cluster/profile.js';
import { openOrRepairLog } from '../../persist/log/log-repair.js';
import type { LogStore } from '../../persist/log/log-store.js';
import { certificateOf, DataFolder } from '../disk/data-folder.js';
import { LocalState } from '../local-state.js';
import { CatalogFiles } from '../log/catalog-files.js';
import type { DurableLog } from '../log/consensus.js';
import { replay } from '../log/replay.js';
import type { CatalogDisk } from '../log/catalog-disk.js';
import { alignLog } from '../metadata/log-alignment.js';
import { openMemberCatalog } from '../metadata/open-metadata.js';
import type { LossEstimate } from './loss-estimate.js';
import { findSurvivors, probeSurvivors, type SurvivorAnswer } from './survivors.js';

/** Undoing a recovery needs --force if it goes back further than this. */
const UNDO_MS = 7 * DAY_MS;
/** A recovery skips at least this many node ids, which nodes that its catalog does not know may have. */
const MIN_SKIPPED_IDS = 1024;

type Cause = 'recover' | 'undo';

interface RecoverOptions extends NetworkOptions {
  data: string;
  /** Go ahead although there is a leader, another member knows more, or the catalog is too old for some files. */
  force: boolean;
  /** Start from the catalog that this member had before a recovery replaced it. */
  undo: boolean;
  /** Is told what will be unreadable, before anything is changed. */
  onWarning?: ((message: string) => void) | undefined;
  logger: Logger;
  signal: AbortSignal;
}

type LossCounts = Pick<LossEstimate, 'unreadablePacks' | 'unreadableFiles' | 'outdatedFiles'>;

interface Recovered extends LossCounts {
  node: string;
  /** The other voters. They lose their votes, and take this member's catalog if they come back. */
  fencedVoters: string[];
  /** The time of the last change that is kept. Later ones are lost. */
  lastChange: Date;
  /** The other nodes that answered, and those that did not. */
  answering: string[];
  silent: string[];
}

interface EpochStart {
  /** The member that becomes the only voter. */
  id: number;
  /** The highest epoch that the member has been in or has heard of. */
  lastEpoch: number;
  wallMs: number;
  estimate?: LossEstimate;
}

/**
 * Treats all that this member has accepted as chosen, and makes it the only voter of a new epoch. Any member that hears
 * of the new epoch stops taking part in the old one, and catches up from a snapshot.
 */
export async function startEpoch(
  log: DurableLog,
  catalog: Catalog,
  disk: CatalogDisk,
  start: EpochStart,
): Promise<void> {
  // Both happen in one transaction, or a crash could leave a catalog that is ahead of its log.
  catalog.atomically(() => {
    replay(log, catalog);
    beginHistory(catalog, start, 'recover');
  });
  await disk.sync();
  await alignLog(log, catalog);
}

function beginHistory(catalog: Catalog, start: EpochStart, cause: Cause): void {
  const { id, lastEpoch, wallMs, estimate } = start;
  // The time makes the epoch and the ids differ from those of a recovery on another member.
  const epoch = Math.max(lastEpoch + 1, Math.round(wallMs));
  catalog.atomically(() => {
    catalog.transactions.forgetOpen();
    catalog.repairs.restart(epoch);
    catalog.nodes.skipIds(MIN_SKIPPED_IDS + (epoch % 4096));
    noteRecovery(catalog, id, wallMs, cause);
    if (estimate) noteLoss(catalog, estimate, wallMs);
    catalog.markAsStart({ epoch, voters: [id] });
  });
}

/** Recovers the cluster from the member in a data folder, or undoes a recovery. That member must be stopped. */
export async function recover(options: RecoverOptions): Promise<Recovered> {
  const folder = new DataFolder(options.data);
  const keys = await folder.readEnrolledKeys('Give the data folder of a member that has survived.');
  const { id, role } = certificateOf(keys);
  if (role === 'storage')
    throw new LanStoreError(
      'invalid-argument',
      `${folder.path} is a storage-only node, which has no catalog. Recover from a member.`,
    );
  folder.checkLogExists();
  const { log } = openOrRepairLog(folder.log);
  let files: CatalogFiles | undefined;
  try {
    const localState = new LocalState(log, systemClock);
    files = await openMemberCatalog(folder, log, localState, options.logger);
    let { catalog } = files;
    const { voters, chosen, floor, epoch } = log.state();
    if (options.undo) checkUndo(files, localState.current.ownEpoch === epoch, options);
    const isFit = (base: Catalog): boolean =>
      base.isSound() && base.nodes.get(id)?.standing !== 'removed';
    const hasWholeCatalog = options.undo
      ? files.withFenced(isFit)[0]
      : chosen > 0 && catalog.appliedSlot >= floor && isFit(catalog);
    if (!hasWholeCatalog)
      throw new LanStoreError(
        'unavailable',
        `${folder.path} has no whole catalog of a member. Recover from another node.`,
      );
    const others = await findSurvivors(folder, keys, options);
    if (!options.undo && !options.force) checkIsBest(others, chosen, catalog);
    const estimate = await withStartingCatalog(folder, files, log, options.undo, (base) =>
      probeSurvivors(base, { folder, keys, others }, options),
    );
    const unasked = estimate.unasked.map((key) => nameOf(key, catalog));
    checkLoss(estimate, unasked, options);
    const lastEpoch = Math.max(epoch, localState.current.epoch);
    const start = { id, lastEpoch, wallMs: systemClock.wallMs(), estimate };
    if (options.undo) {
      await files.revive((fenced) => beginHistory(fenced, start, 'undo'));
      files.close();
      files = await CatalogFiles.open(folder.catalog, options.logger);
      ({ catalog } = files);
      await alignLog(log, catalog);
    } else {
      await startEpoch(log, catalog, files, start);
    }
    await localState.change({ expulsion: undefined, ownEpoch: log.state().epoch });
    const members = catalog.nodes.enrolled();
    const isThere = (node: NodeRecord): boolean => others.some(({ key }) => key.equals(node.key));
    const namesOf = (matches: (node: NodeRecord) => boolean): string[] =>
      members.flatMap((node) => (node.id !== id && matches(node) ? [node.name] : []));
    return {
      node: catalog.nodes.get(id)?.name ?? '',
      fencedVoters: namesOf((node) => voters.includes(node.id)),
      lastChange: new Date(catalog.progress().timeMs),
      answering: namesOf(isThere),
      silent: namesOf((node) => !isThere(node)),
      unreadablePacks: estimate.unreadablePacks,
      unreadableFiles: estimate.unreadableFiles,
      outdatedFiles: estimate.outdatedFiles,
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

/** Runs `use` on the catalog that the recovery would begin with, and leaves the node's own as it is. */
async function withStartingCatalog<T>(
  { catalog: path }: DataFolder,
  files: CatalogFiles,
  log: LogStore,
  undo: boolean,
  use: (catalog: Catalog) => Promise<T>,
): Promise<T> {
  const [fencedEpoch] = undo ? files.withFenced((fenced) => fenced.progress().epoch) : [];
  const [unapplied] = log.proposalsFrom(files.catalog.appliedSlot + 1);
  if (!undo && !unapplied) return use(files.catalog);
  // Entries that may never have been chosen must not reach the catalog of a node that goes on as before.
  if (!undo) await files.export();
  const catalog = new Catalog(undo ? `${path}.epoch-${present(fencedEpoch)}` : `${path}.outgoing`);
  try {
    if (!undo) replay(log, catalog);
    return await use(catalog);
  } finally {
    catalog.close();
    await files.dropExport();
  }
}

function countFiles(count: number, { isCapped }: LossEstimate): string {
  return `${isCapped ? 'At least ' : ''}${plural(count, 'file')}`;
}

/** Warns of what would be unreadable. Throws if the catalog's age is the cause, unless the recovery is forced. */
function checkLoss(estimate: LossEstimate, unasked: string[], options: RecoverOptions): void {
  const { unreadableFiles, outdatedFiles, examples } = estimate;
  if (unasked.length > 0)
    options.onWarning?.(
      `${listed(unasked)} did not say which shards are there, and counts as off.`,
    );
  if (unreadableFiles > outdatedFiles)
    options.onWarning?.(
      `${countFiles(unreadableFiles - outdatedFiles, estimate)} cannot be read from the nodes that answer.`,
    );
  if (outdatedFiles === 0) return;
  const loss = `${countFiles(outdatedFiles, estimate)} would be unreadable, such as ${listed(examples)}: the shards are no longer where this catalog has them. They were compacted, recoded, moved or collected after it was last up to date, or a disk has lost them.`;
  if (options.force) return options.onWarning?.(loss);
  throw new LanStoreError(
    'unavailable',
    `${loss} Nothing has been changed. Recover from a member that ran later, or from a newer copy of a member's data folder. If there is none, add --force.`,
  );
}

/** Records the recovery as an event. It has no log entry: the others get it with the epoch's first snapshot. */
function noteRecovery(catalog: Catalog, id: number, wallMs: number, cause: Cause): void {
  const { timeMs } = catalog.progress();
  const node = catalog.nodes.get(id)?.name;
  const where = node ?? 'a member';
  const what =
    cause === 'undo'
      ? `A recovery has been undone on ${where}, with the catalog that it had before`
      : `The cluster has been recovered from the catalog of ${where}`;
  catalog.events.record({
    atMs: Math.max(timeMs, Math.round(wallMs)),
    level: 'warning',
    kind: 'recovery',
    message: `${what}. Any changes after ${new Date(timeMs).toISOString()} are discarded.`,
    node,
  });
}

/** Marks the missing shards as invalid, so that the first status is true and can say why files are unreadable. */
function noteLoss(catalog: Catalog, estimate: LossEstimate, atMs: number): void {
  for (const [node, shards] of estimate.missing)
    catalog.packs.markInvalid({ kind: 'markInvalid', node, shards });
  if (estimate.outdatedFiles === 0) return;
  catalog.events.record({
    atMs: Math.round(atMs),
    level: 'danger',
    kind: 'recovery-loss',
    message: `${countFiles(estimate.outdatedFiles, estimate)} became unreadable by a recovery from an outdated catalog.`,
  });
}

function nameOf(key: Buffer, { nodes }: Catalog): string {
  return nodes.enrolled().find((node) => node.key.equals(key))?.name ?? 'A newer node';
}

/** Throws if the cluster has a leader, or another member knows of more changes than this one. */
function checkIsBest(others: SurvivorAnswer[], chosen: number, catalog: Catalog): void {
  const leader = others.find(({ leads }) => leads);
  if (leader)
    throw new LanStoreError(
      'unavailable',
      `${nameOf(leader.key, catalog)} leads the cluster, so it needs no recovery. Start this node as usual.`,
    );
  const [freshest] = others.toSorted((a, b) => b.appliedSlot - a.appliedSlot);
  if (freshest && freshest.appliedSlot > chosen)
    throw new LanStoreError(
      'unavailable',
      `${nameOf(freshest.key, catalog)} has ${plural(freshest.appliedSlot - chosen, 'change')} that this node lacks. Stop it and recover there, or give them up with --force.`,
    );
  const damaged = others.find(({ awaitedSlot = 0 }) => awaitedSlot > chosen);
  if (!damaged) return;
  throw new LanStoreError(
    'unavailable',
    `${nameOf(damaged.key, catalog)} knows of changes that this node lacks, and has lost them to damage. Switch on the other members, which may have them, or give them up with --force.`,
  );
}
