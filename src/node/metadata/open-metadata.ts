/** Opens a member's log and catalog on a real disk, and notes what has happened to them since it last ran. */
import { statSync } from 'node:fs';
import type { Logger } from '../../base/logger.js';
import { dropChecksums, whyPagesAreUnchecked } from '../../persist/sqlite/page-checksums.js';
import type { DataFolder } from '../disk/data-folder.js';
import type { LocalState } from '../local-state.js';
import { CatalogFiles } from '../log/catalog-files.js';
import type { DurableLog } from '../log/consensus.js';
import { replay } from '../log/replay.js';
import { alignLog, dropDiverged, markAsForgetful } from './log-alignment.js';

export const DAMAGED_CATALOG = 'has found damage in its catalog';
const DAMAGED_LOG = 'has found damage in its log';
const COPIED_LOG = 'was started on a copy of its data folder, which may be an earlier state';

/** Records an incident if the log was damaged or is a copy. A copy, as from a backup, may lack later votes. */
export async function checkLogFile(
  folder: DataFolder,
  log: DurableLog,
  localState: LocalState,
  wasDamaged: boolean,
  logger: Logger,
): Promise<void> {
  const madeMs = Math.max(0, Math.floor(statSync(folder.log).birthtimeMs));
  const noted = localState.current.logMadeMs;
  // Where a file system keeps no creation time, Node.js gives 0 or the time of the last change.
  const { birthtimeMs, ctimeMs } = statSync(folder.path);
  const changes = { logMadeMs: madeMs > 0 && birthtimeMs !== ctimeMs ? madeMs : undefined };
  if (wasDamaged) await localState.recordIncident(DAMAGED_LOG, changes);
  else if (noted !== undefined && noted !== madeMs) {
    logger.warn(
      { file: folder.log },
      'The log is a copy. This node has no vote until it has caught up',
    );
    markAsForgetful(log);
    await localState.recordIncident(COPIED_LOG, changes);
  } else if (noted === undefined) await localState.change(changes);
}

/**
 * Opens the catalog, sets it aside if it has diverged, and aligns the log with it. `onDamage` is called for damage that
 * is found later.
 */
export async function openMemberCatalog(
  { catalog: path }: DataFolder,
  log: DurableLog,
  localState: LocalState,
  logger: Logger,
  onDamage?: () => void,
): Promise<CatalogFiles> {
  const cause = whyPagesAreUnchecked();
  if (cause !== undefined)
    logger.warn(
      { cause },
      "An addon is missing, so the catalog is not checked as it is read. It is still compared with the other members'",
    );
  if (!localState.current.keepsChecksums) {
    await dropChecksums(path);
    await localState.change({ keepsChecksums: true });
  }
  const hooks = { onDamageAtStart: () => localState.recordIncident(DAMAGED_CATALOG), onDamage };
  let files = await CatalogFiles.open(path, logger, hooks);
  try {
    if (localState.current.diverged) {
      const { catalog } = files;
      const { isInitialized } = catalog;
      if (isInitialized) replay(log, catalog, log.state().chosen);
      files.close();
      if (isInitialized) await CatalogFiles.keepAsDiverged(path);
      await dropDiverged(log, localState);
      files = await CatalogFiles.open(path, logger, hooks);
    }
    await alignLog(log, files.catalog, localState);
    return files;
  } catch (error) {
    files.close();
    throw error;
  }
}
