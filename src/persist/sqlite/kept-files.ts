/** Databases that a node no longer uses and does not throw away. */
import { existsSync, renameSync, rmSync } from 'node:fs';
import { dirname } from 'node:path';
import { syncFolderNow } from '../durable-file.js';

/** Of one kind, so that a disk that keeps failing is not filled with them. */
export const MAX_KEPT_COPIES = 3;

/** A closed one, with its write-ahead log, in place of any that has the new name. */
export function moveDatabase(from: string, to: string): void {
  if (!existsSync(from)) return;
  rmSync(`${to}-wal`, { force: true });
  renameSync(from, to);
  if (existsSync(`${from}-wal`)) renameSync(`${from}-wal`, `${to}-wal`);
  syncFolderNow(dirname(to));
}

/** Renames it to `PATH.damaged`, which it returns. Earlier ones become `.damaged-2` and so on. */
export function keepAsDamaged(path: string): string {
  const nameOf = (age: number): string => `${path}.damaged${age === 1 ? '' : `-${age}`}`;
  if (!existsSync(path)) return nameOf(1);
  for (let age = MAX_KEPT_COPIES - 1; age >= 1; age--) moveDatabase(nameOf(age), nameOf(age + 1));
  moveDatabase(path, nameOf(1));
  return nameOf(1);
}
