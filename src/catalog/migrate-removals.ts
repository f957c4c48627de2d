/**
 * Part of the step to format 2: works out who could read what lies in the trash already. Format 1 keeps no time with a
 * grant or a role, so the times come from the audit. A right that the audit does not date counts as always there.
 */
import type { Database } from 'better-sqlite3';
import { nameKey } from '../base/paths.js';
import { EVERYONE, HOMES } from '../security/access.js';
import { OWNERS } from './schema.js';

/** This is subtracted from a time to make a stand-in slot. Such slots keep their order, and precede every real one. */
const BEFORE_SLOTS = 2 ** 50;
/** Removed entries are read in pages of this many, to bound the memory used. */
const PAGE_ENTRIES = 10_000;

interface AuditRow {
  timeMs: number;
  action: string;
  path: string | null;
  detail: string;
}

interface DatedGrant {
  grantee: string;
  sinceMs: number;
  untilMs: number;
}

interface Folder {
  /** The path as the audit spells it. It is empty for the root. */
  path: string;
  owner: string | undefined;
  /** The folder's own grants and those that it inherits. */
  grants: DatedGrant[];
}

export function migrateRemovals(database: Database): void {
  const audit = database
    .prepare<[], AuditRow>(
      `SELECT time_ms AS timeMs, action, path, ifnull(detail, '') AS detail FROM audit WHERE ring = 'access' ORDER BY number`,
    )
    .all();
  dateRoles(database, audit);
  noteReaders(database, folderFinder(database, grantDates(audit)));
}

function dateRoles(database: Database, audit: AuditRow[]): void {
  const start = database.prepare<[string, number, string]>(
    'INSERT OR IGNORE INTO role_starts SELECT id, ?, ? FROM users WHERE name = ?',
  );
  const end = database.prepare<[string, string]>(
    'DELETE FROM role_starts WHERE role = ? AND user = (SELECT id FROM users WHERE name = ?)',
  );
  for (const { timeMs, action, detail } of audit) {
    const [role = '', holder = ''] = detail.split(' ');
    if (action === 'role add') start.run(role, timeMs - BEFORE_SLOTS, holder);
    if (action === 'role remove') end.run(role, holder);
    if (action !== 'invite' && action !== 'user add') continue;
    const [user = '', ...parts] = detail.split(', ');
    for (const part of parts)
      if (part.startsWith('role ')) start.run(part.slice(5), timeMs - BEFORE_SLOTS, user);
  }
  // Kerberos makes a user at the first login, and an invite or "user add" before it.
  const first = database.prepare<[string, number, string]>(
    `INSERT INTO role_starts SELECT id, ?, ? FROM users WHERE name = ?
     ON CONFLICT DO UPDATE SET slot = min(slot, excluded.slot)`,
  );
  const logins = database
    .prepare<[], { name: string; timeMs: number }>(
      'SELECT u.name, min(created_ms) AS timeMs FROM users u JOIN devices ON user = u.id GROUP BY u.id ORDER BY u.id',
    )
    .all();
  for (const { name, timeMs } of logins) first.run(EVERYONE, timeMs - BEFORE_SLOTS, name);
  for (const { timeMs, action, detail } of audit)
    if (action === 'invite' || action === 'user add')
      first.run(EVERYONE, timeMs - BEFORE_SLOTS, detail.split(', ', 1).join(''));
}

/**
 * Returns a function that tells since when a grantee has had a grant on a path. If the entry has been moved there, the
 * grant is dated by the grantee's first grant on any path.
 */
function grantDates(audit: AuditRow[]): (grantee: string, path: string) => number {
  const onPath = new Map<string, number>();
  const anywhere = new Map<string, number>();
  // The audit has a user's name as it was typed, in either case of A to Z.
  const folded = (grantee: string): string => grantee.replace(/[A-Z]/g, (one) => one.toLowerCase());
  for (const { timeMs, action, path, detail } of audit) {
    const grantee = folded(detail.split(' ', 1).join(''));
    const key = `${grantee} ${path ?? ''}`;
    if (action === 'revoke') onPath.delete(key);
    if (action !== 'grant') continue;
    if (!onPath.has(key)) onPath.set(key, timeMs);
    if (!anywhere.has(grantee)) anywhere.set(grantee, timeMs);
  }
  return (grantee, path) =>
    onPath.get(`${folded(grantee)} ${path || '/'}`) ?? anywhere.get(folded(grantee)) ?? 0;
}

function folderFinder(
  database: Database,
  sinceOf: (grantee: string, path: string) => number,
): (number: number) => Folder {
  const link = database.prepare<[number], { parent: number; name: string }>(
    'SELECT parent, name FROM entries WHERE number = ?',
  );
  const grantsOn = database.prepare<[number], { grantee: string; untilMs: number | null }>(
    'SELECT grantee, until_ms AS untilMs FROM grants WHERE entry = ?',
  );
  const known = new Map<number, Folder>();
  return (start) => {
    const chain: { number: number; name: string }[] = [];
    let number = start;
    for (let row; !known.has(number) && (row = link.get(number)); number = row.parent)
      chain.push({ number, name: nameKey(row.name) });
    let above = known.get(number);
    for (const { number: entry, name } of chain.reverse()) {
      const path = above ? `${above.path}/${name}` : '';
      const own = grantsOn.all(entry).map(({ grantee, untilMs }) => ({
        grantee,
        sinceMs: sinceOf(grantee, path),
        untilMs: untilMs ?? Infinity,
      }));
      const inherited = !above || path === `/${HOMES}` ? [] : above.grants;
      above = {
        path,
        owner: above?.path === `/${HOMES}` ? name : above?.owner,
        grants: own.length > 0 ? [...own, ...inherited] : inherited,
      };
      known.set(entry, above);
    }
    return above ?? { path: '', owner: undefined, grants: [] };
  };
}

function noteReaders(database: Database, folderOf: (number: number) => Folder): void {
  const removedAfter = database.prepare<
    [number, number],
    { number: number; parent: number; name: string; removedMs: number }
  >(
    `SELECT number, parent, name_key AS name, removed_ms AS removedMs FROM entries
     WHERE removed_ms >= 0 AND (removed_ms, number) > (?, ?) ORDER BY removed_ms, number LIMIT ${PAGE_ENTRIES}`,
  );
  const addList = database.prepare<[number, string]>('INSERT INTO reader_lists VALUES (?, ?)');
  const addRemoval = database.prepare<[number, number, number]>(
    'INSERT INTO removals VALUES (?, ?, ?)',
  );
  const lists = new Map<string, number>();
  for (
    let last: { number: number; removedMs: number } | undefined = { number: 0, removedMs: 0 };
    last;
  ) {
    const page = removedAfter.all(last.removedMs, last.number);
    for (const { number, parent, name, removedMs } of page) {
      const grantees = JSON.stringify(readersOf(folderOf(parent), name, removedMs));
      const list = lists.get(grantees) ?? lists.size + 1;
      if (!lists.has(grantees)) addList.run(list, grantees);
      lists.set(grantees, list);
      addRemoval.run(number, removedMs - BEFORE_SLOTS, list);
    }
    last = page[PAGE_ENTRIES - 1];
  }
}

function readersOf(folder: Folder, name: string, removedMs: number): string[] {
  if (folder.path === '' && name === HOMES) return [OWNERS];
  const owner = folder.path === `/${HOMES}` ? name : folder.owner;
  const readers = new Set(
    folder.grants
      .filter(({ sinceMs, untilMs }) => sinceMs <= removedMs && removedMs < untilMs)
      .map(({ grantee }) => grantee),
  );
  if (owner !== undefined) readers.add(`user:${owner}`);
  return [...readers].sort();
}
