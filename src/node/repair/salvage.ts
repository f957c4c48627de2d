/**
 * Brings back packs that a recovery has lost. A recovery may return to a catalog from before a pack was recoded or
 * compacted, whose old shards are long gone. A member that the recovery fenced has kept its former catalog, which knows
 * the new shards, and tells the leader of them.
 *
 * A pack is replaced only while it counts as lost, and only by one of which k intact shards have just been read.
 */
import { throwIfAborted } from '../../base/abort.js';
import { sealedBytes } from '../../base/chunks.js';
import { present } from '../../base/errors.js';
import { MAX_RELOCATIONS } from '../../base/limits.js';
import type { Catalog } from '../../catalog/catalog.js';
import { ShardLayout } from '../../fec/layout.js';
import type { RequestOf } from '../../protocol/calls.js';
import type { Pack, Relocation } from '../../protocol/records.js';
import type { CatalogDisk } from '../log/catalog-disk.js';
import { fetchIntact, type ShardReadParts } from '../storage/intact-shard.js';
import { submit, type WriteParts } from '../writes/acknowledgement.js';

/** Lost packs that one call of `work` looks up. The next call goes on after them. */
const PACKS_PER_ROUND = 256;

type FoundPack = RequestOf<'adoptPack'>;

interface SalvageParts extends WriteParts, ShardReadParts {
  catalogDisk: CatalogDisk;
}

export class Salvager {
  #afterPack = 0;

  constructor(private readonly parts: SalvageParts) {}

  /** Tells the leader of the successors of packs that are lost. */
  async work(): Promise<void> {
    const { id, catalog, catalogDisk, consensus, links, random, signal } = this.parts;
    const { leader } = consensus;
    if (!catalogDisk.hasReplaced || leader === undefined || !consensus.isCurrent) return;
    const lost = catalog.packs.lost(this.#afterPack, PACKS_PER_ROUND);
    this.#afterPack = lost[PACKS_PER_ROUND - 1]?.number ?? 0;
    if (lost.length === 0) return;
    const foundPacks = catalogDisk
      .withReplaced((fenced) =>
        lost.flatMap(
          (pack) => findRecoded(fenced, catalog, pack.id) ?? findCompacted(fenced, catalog, pack),
        ),
      )
      .flat();
    // Every fenced member does this, so each starts at a random place to avoid doing the same work.
    foundPacks.push(...foundPacks.splice(0, Math.floor(random.fraction() * foundPacks.length)));
    for (const found of foundPacks)
      if (catalog.packs.isLost(found.replaces) && (await isReadable(this.parts, found.pack)))
        await (leader === id
          ? adoptPack(this.parts, found)
          : links.call(leader, 'adoptPack', found, { signal }));
  }
}

/**
 * Checks a successor, since the pack that counts as lost may only be out of reach and must not yield to a worse one.
 */
async function isReadable(parts: SalvageParts, pack: Pack): Promise<boolean> {
  let lacking = pack.code.k;
  for (const [index, { node }] of pack.shards.entries()) {
    const shard = await fetchIntact(parts, pack, index, node, parts.signal).catch(() => undefined);
    throwIfAborted(parts.signal);
    if (shard && --lacking === 0) return true;
  }
  return false;
}

/**
 * The pack that a lost one was recoded into, by the fenced catalog. The current catalog may know it already, if the
 * merge of a fork has brought it over for another file.
 */
function findRecoded(fenced: Catalog, current: Catalog, replaces: Buffer): FoundPack | undefined {
  const successor = fenced.packs.successorOf(replaces);
  if (!successor) return undefined;
  const known = current.packs.get(successor.id) ?? current.packs.successorOf(successor.id);
  const pack = known ?? successor;
  const { nodes } = known ? current : fenced;
  return {
    pack,
    replaces,
    nodes: pack.shards.map(({ node }) => present(nodes.get(node))),
    relocations: known && [{ pack: replaces, start: 0, end: pack.bytes, to: 0 }],
  };
}

/**
 * The packs that a lost one was compacted into, by the fenced catalog. Extents are matched by their key and position.
 */
function findCompacted(
  fenced: Catalog,
  { contents }: Catalog,
  lost: { id: Buffer; number: number },
): FoundPack[] {
  const byPack = new Map<number, Relocation[]>();
  for (const { content, position, offset, key, firstChunk, lead, bytes, trail } of contents
    .extentsIn(lost.number)
    .slice(0, MAX_RELOCATIONS)) {
    const [there] = fenced.contents.extents(content, position, position + 1, 1);
    if (
      !there?.key.equals(key) ||
      there.firstChunk !== firstChunk ||
      there.position !== position ||
      there.bytes !== bytes
    )
      continue;
    const relocations = byPack.get(there.pack) ?? [];
    byPack.set(there.pack, relocations);
    relocations.push({
      pack: lost.id,
      start: offset,
      end: offset + sealedBytes(lead + bytes + trail),
      to: there.offset,
    });
  }
  return [...byPack].flatMap(([number, relocations]) => {
    const pack = present(fenced.packs.get(fenced.packs.idOf(number)));
    return pack.id.equals(lost.id)
      ? []
      : {
          pack,
          relocations,
          replaces: lost.id,
          nodes: pack.shards.map(({ node }) => present(fenced.nodes.get(node))),
        };
  });
}

/** On the leader: puts a found pack in the place of a lost one, and enrols its holders again if they were lost too. */
export async function adoptPack(
  parts: WriteParts,
  { pack, replaces, nodes, relocations }: FoundPack,
): Promise<void> {
  if (!parts.catalog.packs.isLost(replaces)) return;
  const { shardBytes } = new ShardLayout(pack.bytes, pack.code.k);
  await submit(parts, { kind: 'readmitNodes', nodes }, 'quorum');
  await submit(
    parts,
    relocations
      ? { kind: 'adoptCompaction', pack, shardBytes, relocations }
      : { kind: 'adoptPack', pack, replaces, shardBytes },
    'availableCopies',
  );
  parts.logger.info({ pack: pack.id.toString('hex') }, 'A pack that the recovery had lost is back');
}
