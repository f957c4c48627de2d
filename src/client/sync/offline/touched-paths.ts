import { nameKey, splitPath } from '../../../base/paths.js';
import { type JournalOperation, pathsOf } from './journal.js';

/** The paths that some changes touch, to tell whether a later one depends on them. */
export class TouchedPaths {
  /** Those that are given content, moved or removed. */
  readonly #changed = new Set<string>();
  /** Those, the folders that are made, and all above them. */
  readonly #needed = new Set<string>();

  add(operation: JournalOperation): void {
    for (const keys of pathsOf(operation).map(keysAlong)) {
      for (const key of keys) this.#needed.add(key);
      if (operation.kind !== 'makeFolder') this.#changed.add(keys.at(-1) ?? '');
    }
  }

  /** What goes into a new folder does not depend on it, since it would make the folder by itself. */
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
