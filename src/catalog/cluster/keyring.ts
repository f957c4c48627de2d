/**
 * The secret seeds that members share, and the trust list that follows from them and from who is enrolled.
 *
 * Every change that shows in the trust list must raise its edition, by which nodes and clients tell the newer of two
 * lists. Earlier seeds are kept, so that members can still make certificates under the earlier authorities.
 */
import { present } from '../../base/errors.js';
import { derive } from '../../base/hash.js';
import type { NetworkCard } from '../../base/system/network-card.js';
import type { Sql } from '../../persist/sqlite/sql.js';
import { authorityFrom } from '../../security/keys.js';
import {
  type TrustList,
  type TrustListVersion,
  type ListedNode,
  MAX_LISTED,
} from '../../security/trust.js';

export class Keyring {
  constructor(private readonly sql: Sql) {}

  create(seed: Buffer, timeMs: number): void {
    this.sql.run('INSERT INTO cluster (created_ms) VALUES (?)', timeMs);
    this.renewSeed(seed);
  }

  /** The version of the trust list. It is undefined until the cluster has been created. */
  edition(): TrustListVersion | undefined {
    return this.sql.get('SELECT epoch, edition AS number FROM cluster, progress');
  }

  /**
   * Must be called for every change that shows in the trust list. Shutting out a device or a node changes the hello
   * key, and for a node it also makes a new seed due.
   */
  noteChange(shutOut?: 'device' | 'node'): void {
    this.sql.run(
      'UPDATE cluster SET edition = edition + 1, revocations = revocations + ?, is_seed_due = max(is_seed_due, ?)',
      Number(shutOut !== undefined),
      Number(shutOut === 'node'),
    );
  }

  /** Makes the trust list newer than that of another history, which nodes and clients may hold. */
  supersede(edition: number): void {
    this.sql.run('UPDATE cluster SET edition = max(edition, ?) + 1', edition);
  }

  /**
   * Whether a node has been removed that knows the present seed. The new seed must come in a later entry than the
   * removal, which that node is not sent.
   */
  get isSeedDue(): boolean {
    return this.sql.has('SELECT 1 FROM cluster WHERE is_seed_due');
  }

  renewSeed(seed: Buffer): void {
    this.sql.run(
      'INSERT OR IGNORE INTO seeds VALUES (NULL, ?, ?)',
      seed,
      authorityFrom(seed).publicKey,
    );
    this.sql.run('UPDATE cluster SET edition = edition + 1, is_seed_due = 0');
  }

  seed(): Buffer | undefined {
    return this.sql.value('SELECT seed FROM seeds ORDER BY number DESC LIMIT 1');
  }

  seedOf(authority: Buffer): Buffer | undefined {
    return this.sql.value('SELECT seed FROM seeds WHERE authority = ?', authority);
  }

  trustList(): TrustList {
    const latest = <T>(select: string): T[] =>
      this.sql.column<T>(`${select} DESC LIMIT ${MAX_LISTED}`);
    const revocations = present(this.sql.value<number>('SELECT revocations FROM cluster'));
    return {
      edition: present(this.edition()),
      authorities: latest('SELECT authority AS value FROM seeds ORDER BY number'),
      helloKey: derive('hello key', present(this.seed()), Buffer.from(String(revocations))),
      nodes: this.sql
        .all<Omit<ListedNode, 'cards'> & { cards: string }>(
          "SELECT id, key, signing_key AS signingKey, role, name, cards FROM nodes WHERE standing != 'removed'",
        )
        .map((node) => ({ ...node, cards: JSON.parse(node.cards) as NetworkCard[] })),
      removedNodes: latest("SELECT id AS value FROM nodes WHERE standing = 'removed' ORDER BY id"),
      barredDevices: latest(
        `SELECT d.id AS value FROM devices d JOIN users u ON u.id = d.user
         WHERE d.is_disabled OR u.is_disabled ORDER BY d.id`,
      ),
    };
  }
}
