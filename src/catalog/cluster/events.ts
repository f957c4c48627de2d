/**
 * The cluster's log of events, such as a node going down. It is replicated, keeps the latest `MAX_EVENTS`, and names no
 * files, so any user may read it.
 */
import { MAX_EVENTS } from '../../base/limits.js';
import { MINUTE_MS, plural } from '../../base/values/units.js';
import type { Sql } from '../../persist/sqlite/sql.js';
import type { ClusterEvent, EventKind } from '../../protocol/monitoring.js';

/** Damage that a node finds within this time is added to one event, since a failing disk finds some every second. */
const DAMAGE_MERGED_MS = 10 * MINUTE_MS;

type Row = Omit<ClusterEvent, 'node'> & { node: string | null };

const COLUMNS = 'at_ms AS atMs, level, kind, message, node';
/**
 * Matches a `node-drained` event that came too late. The leader logs the end of a drain in an entry of its own, and the
 * node's removal or return to use can be logged first.
 */
const IS_OVERTAKEN = `(e.kind = 'node-drained' AND ifnull((
  SELECT kind != 'node-draining' FROM events WHERE node = e.node AND number < e.number
    AND kind IN ('node-draining', 'node-undrained', 'node-removed') ORDER BY number DESC LIMIT 1), 0))`;

export class Events {
  constructor(private readonly sql: Sql) {}

  record({ atMs, level, kind, message, node }: ClusterEvent, amount = 0): void {
    const number = this.sql.run(
      'INSERT INTO events VALUES (NULL, ?, ?, ?, ?, ?, ?)',
      atMs,
      level,
      kind,
      message,
      node ?? null,
      amount,
    );
    this.sql.run('DELETE FROM events WHERE number <= ?', number - MAX_EVENTS);
  }

  /**
   * With `staysOnTop`, findings add only to an event that nothing but other damage has followed, and bring it up to
   * date. That changes what applying an entry does, so it is for protocol level 2 and later.
   */
  recordDamage(atMs: number, node: string, shards: number, staysOnTop = false): void {
    const earlier = this.sql.get<{ number: number; amount: number; atMs: number }>(
      `SELECT number, amount, at_ms AS atMs FROM events
       WHERE kind = 'damage' AND node = ? AND at_ms BETWEEN ? AND ? AND number > ?`,
      node,
      atMs - DAMAGE_MERGED_MS,
      atMs,
      staysOnTop ? this.#lastBesidesDamage() : 0,
    );
    const amount = shards + (earlier?.amount ?? 0);
    const message = `${node} has found ${plural(amount, 'damaged or missing shard')}.`;
    if (!earlier) this.record({ atMs, level: 'warning', kind: 'damage', message, node }, amount);
    else
      this.sql.run(
        'UPDATE events SET message = ?, amount = ?, at_ms = ? WHERE number = ?',
        message,
        amount,
        staysOnTop ? atMs : earlier.atMs,
        earlier.number,
      );
  }

  /** Returns which of these kinds was recorded last, for one node if that is given. */
  latest(kinds: EventKind[], node?: string, sinceMs = 0): EventKind | undefined {
    return this.sql.value(
      `SELECT kind FROM events WHERE kind IN (SELECT value FROM json_each(?)) AND (? IS NULL OR node = ?)
         AND at_ms >= ? ORDER BY number DESC LIMIT 1`,
      JSON.stringify(kinds),
      node ?? null,
      node ?? null,
      sinceMs,
    );
  }

  /** Returns the newest events first. They are sorted by time, since some are recorded well after they happened. */
  read(limit: number): ClusterEvent[] {
    return this.sql
      .all<Row>(
        `SELECT ${COLUMNS} FROM events e WHERE NOT ${IS_OVERTAKEN} ORDER BY at_ms DESC, number DESC LIMIT ?`,
        limit,
      )
      .map(({ node, ...event }) => (node === null ? event : { ...event, node }));
  }

  #lastBesidesDamage(): number {
    const sql = "SELECT number FROM events WHERE kind != 'damage' ORDER BY number DESC LIMIT 1";
    return this.sql.value<number>(sql) ?? 0;
  }
}
