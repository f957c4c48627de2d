/** What is really on the simulated disks, whatever the nodes say. */
import assert from 'node:assert';
import { isDeepStrictEqual } from 'node:util';
import Sqlite from 'better-sqlite3';
import { present } from '../../src/base/errors.js';
import { transactionOf } from '../../src/base/ids.js';
import type { Catalog } from '../../src/catalog/catalog.js';
import type { Pack } from '../../src/protocol/records.js';
import { ShardLayout } from '../../src/fec/layout.js';
import { shardFileName } from '../../src/persist/shards/shard-file.js';
import { plainImageOf } from './catalog-disk.js';
import type { SimCluster } from './cluster.js';
import type { SimMachine } from './machine.js';

/** Of the machines that are on, the catalog that is furthest ahead. */
export function freshestCatalog({ machines }: SimCluster): Catalog | undefined {
  return machines
    .flatMap(({ running, catalogDisk }) =>
      catalogDisk.isRotten || catalogDisk.isGivenUp ? [] : (running?.catalog ?? []),
    )
    .sort((a, b) => b.appliedSlot - a.appliedSlot)[0];
}

export function packsOf(catalog: Catalog, path: string): Pack[] {
  const { content, size } = present(
    catalog.history.withId(present(catalog.tree.stat(path).version).id),
  );
  return catalog.contents
    .extents(content, 0, size, 100)
    .map(({ pack }) => present(catalog.packs.get(catalog.packs.idOf(pack))));
}

/** How many more machines a pack could lose, whether they are on or off. Those in `excused` count as whole. */
export function trueMargin(
  { machines }: Pick<SimCluster, 'machines'>,
  pack: Pack,
  excused = new Set<SimMachine>(),
): number {
  const layout = new ShardLayout(pack.bytes, pack.code.k);
  const holders = pack.shards.flatMap(({ node, root }, index) => {
    const machine = machines.find(({ id }) => id === node);
    const file = machine?.shards.files.get(shardFileName({ pack: pack.id, index }));
    return machine && (excused.has(machine) || (file && layout.isIntact(file.bytes, root)))
      ? [machine]
      : [];
  });
  return new Set(holders).size - pack.code.k;
}

/** Shards on a disk that the catalog does not have there, unless their upload is unfinished. */
export function strayShards({ shards, id }: SimMachine, catalog: Catalog): number {
  return [...shards.files.values()].filter(
    ({ pack, index }) =>
      catalog.packs.get(pack)?.shards[index]?.node !== id &&
      catalog.transactions.endedAtMs(transactionOf(pack)) !== undefined,
  ).length;
}

export function assertCatalogsAgree(catalogs: Catalog[]): void {
  const dumps = catalogs.map((catalog) => {
    const database = new Sqlite(plainImageOf(catalog));
    const tables = database
      .prepare("SELECT name FROM sqlite_schema WHERE type = 'table' AND name != 'progress'")
      .pluck()
      .all();
    const rows = tables.map((table) => database.prepare(`SELECT * FROM ${table}`).raw().all());
    database.close();
    return rows;
  });
  for (const dump of dumps.slice(1))
    assert(isDeepStrictEqual(dump, dumps[0]), 'two catalogs disagree');
}

/** What a machine has on its disk at one moment: the commands that it knows to be chosen, and its catalog. */
export interface Metadata {
  id: number;
  commands: Buffer[];
  catalog: Buffer | undefined;
}

export function metadataOf({ id, log: { durable }, catalogDisk }: SimMachine): Metadata {
  const commands = durable.slots.flatMap((entry) =>
    entry && entry.slot <= durable.state.chosen && entry.value.kind === 'command'
      ? [entry.value.command]
      : [],
  );
  return { id, commands, catalog: catalogDisk.image };
}

export function holdsName({ commands, catalog }: Metadata, path: string): boolean {
  return commands.some((command) => command.includes(path)) || !!catalog?.includes(path.slice(1));
}
