/** Sets aside databases that a node no longer uses, such as damaged ones, so that they are not lost. */
import { existsSync, renameSync, rmSync } from 'node:fs';
import { dirname } from 'node:path';
import { syncFolderNow } from '../durable-file.js';

/** The most copies of one kind, so that a disk that keeps failing is not filled with them. */
export const MAX_KEPT_COPIES = 3;

/** Renames a closed database together with its write-ahead log, replacing any that has the new name. */
export function moveDatabase(from: string, to: string): void {
  if (!existsSync(from)) return;
  rmSync(`${to}-wal`, { force: true });
  renameSync(from, to);
  if (existsSync(`${from}-wal`)) renameSync(`${from}-wal`, `${to}-wal`);
  syncFolderNow(dirname(to));
}

/** Renames a database to `PATH.damaged`, and returns that path. Earlier copies become `.damaged-2` and so on. */
export function keepAsDamaged(path: string): string {
  const nameOf = (age: number): string => `${path}.damaged${age === 1 ? '' : `-${age}`}`;
  if (!existsSync(path)) return nameOf(1);
  for (let age = MAX_KEPT_COPIES - 1; age >= 1; age--) moveDatabase(nameOf(age), nameOf(age + 1));
  moveDatabase(path, nameOf(1));
  return nameOf(1);
}
