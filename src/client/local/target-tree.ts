import {
  existsSync,
  lstatSync,
  lutimesSync,
  mkdirSync,
  renameSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { errnoOf, LanStoreError } from '../../base/errors.js';
import { secondsOf, temporaryBeside } from './target-file.js';

/** Makes a folder, or accepts a real one. A symlink there could lead out of the target. */
export function makeFolder(path: string): void {
  try {
    mkdirSync(path);
  } catch (error) {
    if (errnoOf(error) !== 'EEXIST') throw error;
    const stats = lstatSync(path);
    if (stats.isDirectory()) return;
    const what = stats.isSymbolicLink() ? 'a symlink, which is not followed' : 'a file';
    throw new LanStoreError(
      'not-a-directory',
      `Cannot write the folder ${path}: there is ${what}.`,
    );
  }
}

export function makeSymlink(path: string, target: string, mtimeMs: number): void {
  const temporary = temporaryBeside(path);
  symlinkSync(target, temporary);
  try {
    lutimesSync(temporary, new Date(), secondsOf(mtimeMs));
    renameSync(temporary, path);
  } catch (error) {
    rmSync(temporary, { force: true });
    throw error;
  }
}

/** Whether the folder that holds `path` takes upper and lower case for the same. */
function ignoresCase(path: string): boolean {
  const probe = temporaryBeside(path);
  writeFileSync(probe, '', { flag: 'wx' });
  try {
    return existsSync(join(dirname(probe), basename(probe).toUpperCase()));
  } finally {
    rmSync(probe);
  }
}

/** Refuses names that the local disk would merge with another, or read as a path. */
export class NameGuard {
  #folder = '';
  readonly #folded = new Map<string, string>();

  /** A folder's names must come together. */
  check(folder: string, name: string): void {
    const path = join(folder, name);
    if (process.platform === 'win32' && /[\\:]|[. ]$/.test(name)) {
      throw new LanStoreError(
        'invalid-argument',
        `Cannot write "${name}" in ${folder}: Windows does not allow that name.`,
      );
    }
    if (folder !== this.#folder) this.#folded.clear();
    this.#folder = folder;
    const folded = name.toLowerCase().toUpperCase().normalize('NFD');
    const twin = this.#folded.get(folded);
    if (twin === undefined) this.#folded.set(folded, name);
    else if (ignoresCase(path)) {
      throw new LanStoreError(
        'exists',
        `Cannot write ${path}: on this disk its name collides with "${twin}".`,
      );
    }
  }
}
