/**
 * The rules of the file operations: what each may do, what it replaces, and the code and words of each refusal.
 *
 * The catalog, the offline journal and the exports look up the facts, ask here, and then make the change in their
 * own storage. The catalog's members must all reach the same result, whatever their release, so a change to a rule,
 * to its words or to the order of its checks needs a new protocol level.
 */
import { LanStoreError } from './errors.js';
import { pathOf } from './paths.js';

/** A path, or its names, which are joined only for a refusal. */
type AnyPath = string | readonly string[];

/** What a path holds. Undefined if it is free. */
export type Occupant = 'file' | 'directory' | 'symlink' | undefined;

export interface MoveFacts {
  from: AnyPath;
  /** The final path, after `movesInside` has been applied. */
  to: AnyPath;
  source: Occupant;
  target: Occupant;
  /** `to` is the source itself, perhaps in another Unicode form. */
  isSame: boolean;
  isBelowSource: boolean;
}

function refusal(code: LanStoreError['code'], path: AnyPath, words: string): LanStoreError {
  return new LanStoreError(code, `${typeof path === 'string' ? path : pathOf(path)} ${words}`);
}

export function notFound(path: AnyPath): LanStoreError {
  return refusal('not-found', path, 'does not exist.');
}

export function rootIsFixed(verb: string): LanStoreError {
  return refusal('invalid-argument', '/', `cannot be ${verb}.`);
}

/** Every step on the way to an entry must be a folder. A symlink is never followed. */
export function checkFolder(path: AnyPath, occupant: Occupant): void {
  if (!occupant) throw notFound(path);
  if (occupant !== 'directory')
    throw refusal('not-a-directory', path, `is a ${occupant}, not a folder.`);
}

/** Returns whether the folder has to be made. With `parents`, as in `mkdir -p`, one that is there will do. */
export function checkMakeFolder(path: AnyPath, occupant: Occupant, parents: boolean): boolean {
  if (!occupant) return true;
  if (!parents) throw refusal('exists', path, 'exists already.');
  checkFolder(path, occupant);
  return false;
}

/** A file or a symlink may be written over anything but a folder. */
export function checkWrite(path: AnyPath, occupant: Occupant): void {
  if (occupant === 'directory')
    throw refusal('is-a-directory', path, 'is a folder, and a file cannot replace it.');
}

export function checkRemove(path: AnyPath, hasEntries: boolean, recursive: boolean): void {
  if (hasEntries && !recursive)
    throw refusal(
      'is-a-directory',
      path,
      'is a folder that is not empty. Use -r to remove it all.',
    );
}

/** As with mv, the source goes into the path that the user named if that ends in a slash, or is another folder. */
export function movesInside(endsInSlash: boolean, named: Occupant, isSame: boolean): boolean {
  return endsInSlash || (named === 'directory' && !isSame);
}

/** A folder neither replaces anything nor is replaced. */
export function mayReplace(source: Occupant, target: Occupant): boolean {
  return source !== 'directory' && target !== 'directory';
}

/** Returns whether the move replaces its target. `checkName` may refuse the new name for the storage's own reasons. */
export function checkMove(move: MoveFacts, checkName?: () => void): boolean {
  if (move.isBelowSource)
    throw refusal('invalid-argument', move.from, 'cannot be moved into itself.');
  checkName?.();
  if (!move.target || move.isSame) return false;
  if (mayReplace(move.source, move.target)) return true;
  throw refusal('exists', move.to, 'exists already. Remove it first, or choose another name.');
}
