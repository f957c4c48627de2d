/**
 * The paths that a set of journal changes touch, to tell whether a later change depends on them. Paths are compared
 * by their name keys, and the set only grows.
 */
import { nameKey, splitPath } from '../../../base/paths.js';
import { type JournalOperation, pathsOf } from './journal.js';

export class TouchedPaths {
  /** The paths that are written, moved or removed. */
  readonly #changed = new Set<string>();
  /** The changed paths, the folders that are made, and all folders above them. */
  readonly #needed = new Set<string>();

  add(operation: JournalOperation): void {
    for (const keys of pathsOf(operation).map(keysAlong)) {
      for (const key of keys) this.#needed.add(key);
      if (operation.kind !== 'makeFolder') this.#changed.add(keys.at(-1) ?? '');
    }
  }

  /**
   * Whether an operation depends on the set. One that goes into a new folder does not, since it would make that
   * folder itself.
   */
  holdsUp(operation: JournalOperation): boolean {
    return pathsOf(operation)
      .map(keysAlong)
      .some(
        (keys) =>
          keys.some((key) => this.#changed.has(key)) ||
          (operation.kind !== 'makeFolder' && this.#needed.has(keys.at(-1) ?? '')),
      );
  }
}

export function keysAlong(path: string): string[] {
  let key = '';
  return splitPath(path).map((name) => (key += `/${nameKey(name)}`));
}
