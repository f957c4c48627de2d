/**
 * The audit: who changed what, and what was refused. It is replicated, so every member has the same. Each category
 * keeps its own latest records, so that a flood in one cannot push out the others.
 */
import { nameKey, normalizePath } from '../../base/paths.js';
import type { Sql } from '../../persist/sqlite/sql.js';
import type { UndoneChange } from '../../protocol/fork-records.js';

/** How many records of each category are kept at least. */
const KEPT = { files: 200_000, access: 100_000, refused: 100_000 };
/** The oldest records are deleted in batches of this many. */
const DROPPED_AT_ONCE = 10_000;
/** How many records are looked at for one page, however few of them match. */
const WINDOW_EVENTS = 20_000;

export type AuditCategory = keyof typeof KEPT;

/** What was done or tried, in the words of the audit. */
export interface AuditAction {
  action: string;
  path?: string | undefined;
  detail?: string | undefined;
}

export interface AuditRecord extends AuditAction {
  /** Undefined for the cluster itself, and for a key that is not enrolled. */
  device?: number | undefined;
  refusal?: string | undefined;
  count?: number;
}

export interface AuditRow {
  number: number;
  timeMs: number;
  user: string | null;
  device: number | null;
  deviceName: string | null;
  action: string;
  path: string | null;
  detail: string | null;
  refusal: string | null;
  count: number;
}

export interface AuditFilter {
  user?: number | undefined;
  /** Matches this path and anything below it. */
  path?: string | undefined;
  sinceMs: number;
  isRefusedOnly: boolean;
}

/** Normalizes a path, so that no spelling of it can hide a record from a search. */
function canonical(path: string): string {
  try {
    return nameKey(normalizePath(path));
  } catch {
    return path;
  }
}

export class Audit {
  constructor(private readonly sql: Sql) {}

  record(category: AuditCategory, timeMs: number, records: AuditRecord[]): void {
    if (records.length === 0) return;
    for (const { device, action, path, detail, refusal, count = 1 } of records)
      this.sql.run(
        'INSERT INTO audit VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)',
        category,
        timeMs,
        device ?? null,
        action,
        path === undefined ? null : canonical(path),
        action === 'move' && detail !== undefined
          ? `to ${canonical(detail.slice(3))}`
          : (detail ?? null),
        refusal ?? null,
        count,
      );
    const total = this.sql.value<number>(
      'INSERT INTO audit_rings VALUES (?, ?) ON CONFLICT DO UPDATE SET count = count + excluded.count RETURNING count',
      category,
      records.length,
    );
    if ((total ?? 0) < KEPT[category] + DROPPED_AT_ONCE) return;
    this.sql.run(
      'DELETE FROM audit WHERE number IN (SELECT number FROM audit WHERE ring = ? ORDER BY number LIMIT ?)',
      category,
      DROPPED_AT_ONCE,
    );
    this.sql.run(
      'UPDATE audit_rings SET count = count - ? WHERE ring = ?',
      DROPPED_AT_ONCE,
      category,
    );
  }

  /** The latest changes to users, grants and settings that the audit of another history lacks, up to `limit`. */
  changesMissingIn(other: Audit, limit: number): UndoneChange[] {
    const rows = this.sql.all<Pick<AuditRow, 'number' | 'timeMs' | 'action' | 'path' | 'detail'>>(
      "SELECT number, time_ms AS timeMs, action, path, detail FROM audit WHERE ring = 'access' ORDER BY number DESC LIMIT ?",
      limit,
    );
    const shared = rows.findIndex(({ number, timeMs }) =>
      other.sql.has('SELECT 1 FROM audit WHERE number = ? AND time_ms = ?', number, timeMs),
    );
    return rows
      .slice(0, shared === -1 ? limit : shared)
      .reverse()
      .map(({ timeMs, action, path, detail }) => ({
        timeMs,
        action,
        path: path ?? undefined,
        detail: detail ?? undefined,
      }));
  }

  /** Up to `limit` events with numbers below `before`, latest first, and where to go on. */
  read(
    { user, path, sinceMs, isRefusedOnly }: AuditFilter,
    before: number,
    limit: number,
  ): { rows: AuditRow[]; next: number | undefined } {
    const first = this.sql.value<number>(
      'SELECT number FROM audit WHERE number < ? ORDER BY number DESC LIMIT 1 OFFSET ?',
      before,
      WINDOW_EVENTS,
    );
    const prefix = path === undefined ? null : path.replace(/\/?$/, '/');
    const rows = this.sql.all<AuditRow>(
      `SELECT number, time_ms AS timeMs, u.name AS user, device, d.name AS deviceName, action, path, detail, refusal, count
       FROM audit LEFT JOIN devices d ON d.id = device LEFT JOIN users u ON u.id = d.user
       WHERE number < ? AND number >= ? AND time_ms >= ? AND (? IS NULL OR d.user = ?) AND (NOT ? OR refusal IS NOT NULL)
         AND (? IS NULL OR instr(path || '/', ?) = 1 OR (action = 'move' AND instr(detail || '/', 'to ' || ?) = 1))
       ORDER BY number DESC LIMIT ?`,
      before,
      first ?? 0,
      sinceMs,
      user ?? null,
      user ?? null,
      Number(isRefusedOnly),
      prefix,
      prefix,
      prefix,
      limit,
    );
    return { rows, next: rows[limit - 1]?.number ?? first };
  }
}
