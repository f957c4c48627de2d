/**
 * The committed packs, and which node holds each shard.
 *
 * A pack keeps its number when it is coded again under a new id, because extents refer to it by number. Every change to
 * shards also updates `stored_bytes` of their nodes. `changeCount` and `onReleased` are local to this member.
 */
import { LanStoreError, present } from '../../base/errors.js';
import { packIdFor, TRANSACTION_ID_BYTES } from '../../base/ids.js';
import type { ShardId } from '../../persist/shards/shard-file.js';
import type { Sql } from '../../persist/sqlite/sql.js';
import type { Assignment, StoragePolicy } from '../../protocol/availability.js';
import type { CommandOf, PackCommit, ShardMove } from '../../protocol/commands.js';
import type { Pack } from '../../protocol/records.js';
import type { ShardRecord } from '../../protocol/shard-records.js';
import type { ProtocolLevel } from '../cluster/protocol-level.js';
import { TINY_PACK_BYTES } from '../schema.js';

interface PackRow {
  number: number;
  id: Buffer;
  bytes: number;
  codec: string;
  k: number;
  m: number;
  shardBytes: number;
  isThinned: number;
}

const PACK_COLUMNS =
  'number, id, bytes, codec, k, m, shard_bytes AS shardBytes, is_thinned AS isThinned';

const IS_USED = 'EXISTS (SELECT 1 FROM extents WHERE pack = packs.number)';
const IS_OPEN = `EXISTS (SELECT 1 FROM transactions t WHERE t.id = substr(packs.id, 1, ${TRANSACTION_ID_BYTES}) AND ended_ms IS NULL)`;
const REMOVED_NODES = "SELECT id FROM nodes WHERE standing = 'removed'";

/** What deciding on a repair needs to know of a pack. */
export interface PackFacts extends Omit<PackRow, 'codec' | 'isThinned'> {
  /** The pack's upload is still going on, and refers to it by this id. */
  isOpen: boolean;
  shards: { node: number; isInvalid: boolean }[];
  /** Undefined for a pack from before protocol level 2, until the leader has assigned it. */
  assignment?: Assignment | undefined;
}

type AssignmentRow = StoragePolicy & { placementGroup: number | null };

export class Packs {
  /** Rises with every change to a pack. */
  changeCount = 0;
  /** Called for a shard that a node may no longer need. The change may yet be rolled back. */
  onReleased: ((node: number, shard: ShardId) => void) | undefined;

  constructor(
    private readonly sql: Sql,
    private readonly level: ProtocolLevel,
  ) {}

  row(id: Buffer): PackRow | undefined {
    return this.sql.get<PackRow>(`SELECT ${PACK_COLUMNS} FROM packs WHERE id = ?`, id);
  }

  get(id: Buffer): Pack | undefined {
    const row = this.row(id);
    if (!row) return undefined;
    const { bytes, codec, k, m } = row;
    const shards = this.sql.all<Pack['shards'][number]>(
      'SELECT node, root FROM shards WHERE pack = ? ORDER BY position',
      row.number,
    );
    return { id, bytes, code: { codec, k, m }, shards };
  }

  commit({
    pack: { id, bytes, code, shards },
    shardBytes,
    replaces,
    ...commit
  }: PackCommit): number {
    if (this.row(id)) throw new LanStoreError('exists', 'The pack is committed already.');
    const old = replaces && this.row(replaces);
    if (replaces && old?.bytes !== bytes)
      throw new LanStoreError('not-found', 'There is no such pack to replace.');
    const assignment = commit.assignment ?? (old && this.assignmentOf(old.number));
    if (old) this.#drop(old);
    if (old) this.sql.run('INSERT OR REPLACE INTO former_packs VALUES (?, ?)', old.id, old.number);
    // A replacement keeps the number, by which extents refer to the pack.
    const number = this.sql.run(
      'INSERT INTO packs (number, id, bytes, codec, k, m, shard_bytes, is_thinned) VALUES (?, ?, ?, ?, ?, ?, ?, ?)',
      old?.number ?? null,
      id,
      bytes,
      code.codec,
      code.k,
      code.m,
      shardBytes,
      old?.isThinned ?? 0,
    );
    shards.forEach(({ node, root }, index) => {
      this.sql.run('INSERT INTO shards VALUES (?, ?, ?, ?, 0)', number, index, node, root);
    });
    this.#count({ number, shardBytes }, 1);
    if (assignment) this.assign(id, assignment);
    return number;
  }

  /** Follows a pack that has been coded again. Does nothing if it has gone, or below protocol level 2. */
  assign(id: Buffer, { group, policy }: Assignment): void {
    if (this.level.current < 2) return;
    this.sql.run(
      `UPDATE packs SET placement_group = ?, kept_group = NULL, available = ?, margin = ?
       WHERE number = ifnull((SELECT number FROM packs WHERE id = ?), (SELECT number FROM former_packs WHERE id = ?))`,
      group,
      policy.available,
      policy.margin,
      id,
      id,
    );
    this.changeCount++;
  }

  /** Takes a pack's assignment away, so that the leader works out its policy anew. */
  unassign(id: Buffer): void {
    this.sql.run(
      'UPDATE packs SET kept_group = placement_group, placement_group = NULL WHERE id = ?',
      id,
    );
  }

  /** The group of a pack before `unassign`. */
  keptGroupOf(number: number): number | undefined {
    return this.sql.value<number>('SELECT kept_group FROM packs WHERE number = ?', number);
  }

  assignmentOf(number: number): Assignment | undefined {
    return this.#assignments(number, number).get(number);
  }

  /** Up to `limit` numbers of packs that have no assignment, above `after`. */
  unassigned(after: number, limit: number): number[] {
    if (this.level.current < 2) return [];
    const sql =
      'SELECT number FROM packs WHERE placement_group IS NULL AND number > ? ORDER BY number LIMIT ?';
    return this.sql.column(sql, after, limit);
  }

  /** The pack that has taken the place of this one. */
  successorOf(id: Buffer): Pack | undefined {
    const successor = this.sql.value<Buffer>(
      'SELECT packs.id FROM former_packs JOIN packs USING (number) WHERE former_packs.id = ?',
      id,
    );
    return successor && this.get(successor);
  }

  /** Whether more than m of the pack's shards are invalid or on removed nodes. */
  isLost(id: Buffer): boolean {
    const sql = `SELECT 1 FROM packs WHERE id = ? AND m <
      (SELECT count(*) FROM shards WHERE pack = number AND (invalid OR +node IN (${REMOVED_NODES})))`;
    return this.sql.has(sql, id);
  }

  /** Whether the first `size` bytes of a content lie partly in a lost pack. */
  hasLostPart(content: number, size: number): boolean {
    const sql = `SELECT 1 FROM packs WHERE number IN (SELECT pack FROM extents WHERE content = ? AND position < ?) AND m <
      (SELECT count(*) FROM shards WHERE pack = number AND (invalid OR +node IN (${REMOVED_NODES}))) LIMIT 1`;
    return this.sql.has(sql, content, size);
  }

  /** Up to `limit` lost packs, with numbers above `after`. */
  lost(after: number, limit: number): { id: Buffer; number: number }[] {
    return this.sql.all(
      `SELECT id, number FROM
        (SELECT pack, position FROM shards INDEXED BY invalid_shards WHERE invalid
          UNION SELECT pack, position FROM shards INDEXED BY shards_by_node WHERE node IN (${REMOVED_NODES}))
        CROSS JOIN packs ON number = pack WHERE number > ? GROUP BY number HAVING count(*) > m ORDER BY number LIMIT ?`,
      after,
      limit,
    );
  }

  /** Forgets the packs of an ended transaction that no version uses. */
  dropUnpublished(transaction: Buffer): void {
    // A pack that its extents nearly fill is in use and is not sparse, so it is passed over.
    const numbers = this.sql.column<number>(
      `SELECT number FROM packs WHERE id BETWEEN ? AND ?
         AND (SELECT total(lead + bytes + trail) FROM extents WHERE pack = number) < 0.9 * packs.bytes`,
      packIdFor(transaction, 0),
      packIdFor(transaction, 0xffff_ffff),
    );
    this.dropIfUnused(numbers);
  }

  /**
   * Drops those of the packs that have no extent left, and marks the others for compaction. The packs of an open upload
   * stay, since it may yet use them.
   */
  dropIfUnused(numbers: number[]): void {
    for (const number of new Set(numbers)) {
      const row = this.sql.get<PackRow>(
        `SELECT ${PACK_COLUMNS} FROM packs WHERE number = ? AND NOT ${IS_USED} AND NOT ${IS_OPEN}`,
        number,
      );
      this.sql.run('UPDATE packs SET is_thinned = 1 WHERE number = ?', number);
      if (!row) continue;
      this.#drop(row);
      this.sql.run('DELETE FROM former_packs WHERE number = ?', number);
    }
  }

  /** Up to `limit` numbers of packs that may be sparse or are tiny, above `after`. */
  compactionCandidates(after: number, limit: number): number[] {
    const sql = `SELECT number FROM packs WHERE (is_thinned OR bytes < ${TINY_PACK_BYTES}) AND number > ? ORDER BY number LIMIT ?`;
    return this.sql.column(sql, after, limit);
  }

  idOf(number: number): Buffer {
    return present(this.sql.value<Buffer>('SELECT id FROM packs WHERE number = ?', number));
  }

  /** Up to `limit` packs with ids from `first` and below `end` that have a shard on one of these nodes. */
  onNodes(nodes: number[], first: Buffer, end: Buffer, limit: number): Pack[] {
    const ids = this.sql.column<Buffer>(
      `SELECT id FROM packs WHERE id >= ? AND id < ? AND EXISTS
         (SELECT 1 FROM shards WHERE pack = number AND +node IN (SELECT value FROM json_each(?)))
       ORDER BY id LIMIT ?`,
      first,
      end,
      JSON.stringify(nodes),
      limit,
    );
    return ids.flatMap((id) => this.get(id) ?? []);
  }

  storedBytesByNode(): Map<number, number> {
    const rows = this.sql.all<{ id: number; bytes: number }>(
      'SELECT id, stored_bytes AS bytes FROM nodes',
    );
    return new Map(rows.map(({ id, bytes }) => [id, bytes]));
  }

  invalidShardsByNode(): Map<number, number> {
    const rows = this.sql.all<{ node: number; count: number }>(
      'SELECT node, count(*) AS count FROM shards INDEXED BY invalid_shards WHERE invalid GROUP BY node',
    );
    return new Map(rows.map(({ node, count }) => [node, count]));
  }

  /** Up to `limit` packs in order of their numbers, from `first` on. */
  facts(first: number, limit: number): PackFacts[] {
    const rows = this.sql.all<
      Omit<PackFacts, 'isOpen' | 'shards' | 'assignment'> & { isOpen: number; shards: string }
    >(
      `SELECT number, id, bytes, k, m, shard_bytes AS shardBytes,
         ${IS_OPEN} AS isOpen,
         (SELECT json_group_array(2 * node + invalid ORDER BY position) FROM shards WHERE pack = number) AS shards
       FROM packs WHERE number >= ? ORDER BY number LIMIT ?`,
      first,
      limit,
    );
    const assignments = this.#assignments(first, rows.at(-1)?.number ?? first);
    return rows.map((row) => ({
      ...row,
      assignment: assignments.get(row.number),
      isOpen: row.isOpen === 1,
      shards: (JSON.parse(row.shards) as number[]).map((both) => ({
        node: both >> 1,
        isInvalid: both % 2 === 1,
      })),
    }));
  }

  factsOf(id: Buffer): PackFacts | undefined {
    const row = this.row(id);
    return row && this.facts(row.number, 1)[0];
  }

  shardRecord({ pack, index }: ShardId): ShardRecord | undefined {
    const row = this.sql.get<Omit<ShardRecord, keyof ShardId | 'isInvalid'> & { invalid: number }>(
      'SELECT number, bytes AS packBytes, k, root, invalid FROM packs JOIN shards ON pack = number WHERE id = ? AND position = ?',
      pack,
      index,
    );
    return row && { ...row, pack, index, isInvalid: row.invalid === 1 };
  }

  /** The size of all packs, before parity. */
  dataBytes(): number {
    return this.sql.value<number>('SELECT total(bytes) AS bytes FROM packs') ?? 0;
  }

  highestNumber(): number {
    return this.sql.value<number>('SELECT max(number) AS number FROM packs') ?? 0;
  }

  /** Up to `limit` of a node's shards, from the first in a pack with a number above `after`. */
  shardsOn(
    node: number,
    after: number,
    limit: number,
    onlyInvalid = false,
  ): (ShardId & { number: number })[] {
    return this.sql.all(
      `SELECT number, id AS pack, position AS "index" FROM shards JOIN packs ON number = pack
        WHERE ${onlyInvalid ? 'invalid AND' : ''} node = ? AND pack > ? ORDER BY shards.pack LIMIT ?`,
      node,
      after,
      limit,
    );
  }

  /** Marks shards as invalid, but only those that the reporting node holds. */
  markInvalid({ node, shards }: CommandOf<'markInvalid'>): void {
    for (const { pack, index } of shards) {
      this.sql.run(
        'UPDATE shards SET invalid = 1 WHERE pack = ? AND position = ? AND node = ?',
        this.row(pack)?.number ?? null,
        index,
        node,
      );
    }
    this.changeCount++;
  }

  /** Does nothing if the pack has gone, or if the node would hold two of its shards. */
  move({ pack, index, node }: ShardMove): void {
    const row = this.row(pack);
    const shards = this.get(pack)?.shards ?? [];
    const from = shards[index]?.node;
    if (
      !row ||
      from === undefined ||
      shards.some((shard, at) => shard.node === node && at !== index)
    )
      return;
    this.#count(row, -1);
    this.sql.run(
      'UPDATE shards SET node = ?, invalid = 0 WHERE pack = ? AND position = ?',
      node,
      row.number,
      index,
    );
    this.#count(row, 1);
    this.onReleased?.(from, { pack, index });
  }

  #assignments(first: number, last: number): Map<number, Assignment> {
    const assignments = new Map<number, Assignment>();
    if (this.level.current < 2) return assignments;
    const rows = this.sql.all<AssignmentRow & { number: number }>(
      'SELECT number, placement_group AS placementGroup, available, margin FROM packs WHERE number BETWEEN ? AND ?',
      first,
      last,
    );
    for (const { number, placementGroup: group, available, margin } of rows)
      if (group !== null) assignments.set(number, { group, policy: { available, margin } });
    return assignments;
  }

  #drop(row: PackRow): void {
    this.get(row.id)?.shards.forEach(({ node }, index) =>
      this.onReleased?.(node, { pack: row.id, index }),
    );
    this.#count(row, -1);
    this.sql.run('DELETE FROM shards WHERE pack = ?', row.number);
    this.sql.run('DELETE FROM packs WHERE number = ?', row.number);
  }

  #count({ number, shardBytes }: Pick<PackRow, 'number' | 'shardBytes'>, sign: 1 | -1): void {
    this.changeCount++;
    this.sql.run(
      'UPDATE nodes SET stored_bytes = stored_bytes + ? WHERE id IN (SELECT node FROM shards WHERE pack = ?)',
      sign * shardBytes,
      number,
    );
  }
}
