/** The catalog of a member whose log is stopped. It answers lookups while there is no leader, and never changes. */
import { stat } from 'node:fs/promises';
import { LanStoreError, messageOf } from '../../base/errors.js';
import { MIB } from '../../base/limits.js';
import type { Logger } from '../../base/logger.js';
import { Catalog } from '../../catalog/catalog.js';
import { PageScanner } from '../../persist/sqlite/page-checksums.js';
import { readImage } from '../../persist/sqlite/wal.js';
import type { DurableLog } from './consensus.js';
import { replay } from './replay.js';
import type { CatalogDisk } from './catalog-disk.js';

/**
 * A catalog up to this size is copied into memory. A larger one is opened in place, which works on a full disk but not
 * on a read-only one.
 */
const MAX_COPIED_BYTES = 128 * MIB;

/** A catalog that cannot be read is replaced by an empty one, like a new member's. `log` is a copy in memory. */
export async function openFrozenCatalog(
  path: string,
  log: DurableLog,
  logger: Logger,
): Promise<CatalogDisk & { catalog: Catalog; close(): void }> {
  const catalog = await read(path, log).catch((error: unknown) => {
    logger.warn({ cause: messageOf(error) }, 'Cannot read the catalog, so only shards are served');
    return new Catalog(':memory:');
  });
  const refuse = (): Promise<never> =>
    Promise.reject(new LanStoreError('unavailable', "This node's disk takes no writes."));
  return {
    catalog,
    hasReplaced: false,
    withReplaced: () => [],
    hasDiverged: false,
    mergeDiverged: refuse,
    checkPages: () => false,
    sync: refuse,
    export: refuse,
    readExport: refuse,
    import: refuse,
    dropExport: () => Promise.resolve(),
    close: () => catalog.close(),
  };
}

async function read(path: string, log: DurableLog): Promise<Catalog> {
  const { size } = await stat(path);
  const { chosen, epoch } = log.state();
  if (chosen === 0) return new Catalog(':memory:');
  if (size > MAX_COPIED_BYTES) return new Catalog(path);
  if (PageScanner.findsDamageIn(path)) throw new LanStoreError('corrupt', `${path} is damaged.`);
  const catalog = new Catalog(await readImage(path));
  try {
    if (catalog.progress().epoch === epoch) replay(log, catalog, chosen);
    return catalog;
  } catch (error) {
    catalog.close();
    throw error;
  }
}
