/**
 * Makes local folders and symlinks for a download, and refuses names that would lead out of the target or that the
 * local system would take for another. A `NameGuard` remembers the names of one folder at a time.
 */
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
import { errnoOf, LanStoreError } from '../../../base/errors.js';
import { secondsOf } from './target-file.js';
import { temporaryBeside } from './temporary.js';

/** Makes a folder, or accepts a real one. A symlink there could lead out of the target. */
export function makeFolder(path: string): 'made' | 'existed' {
  try {
    mkdirSync(path);
    return 'made';
  } catch (error) {
    if (errnoOf(error) !== 'EEXIST') throw error;
    const stats = lstatSync(path);
    if (stats.isDirectory()) return 'existed';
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

/** Matches separators and other reserved characters, an ending that Windows drops, and the names of its devices. */
const NOT_ON_WINDOWS =
  /[\\:*?"<>|]|[^ -\uffff]|[. ]$|^(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³]) *(\.|$)/i;

/** Refuses a name from the store that this system would read as a path, a device or another name. */
export function checkLocalName(folder: string, name: string): void {
  const isPath = /^\.{0,2}$|[/\0]/.test(name);
  if (!isPath && !(process.platform === 'win32' && NOT_ON_WINDOWS.test(name))) return;
  throw new LanStoreError(
    'invalid-argument',
    `Cannot write "${name}" in ${folder}: ${isPath ? 'no file can have' : 'Windows does not allow'} that name.`,
  );
}

/** Checks as `checkLocalName` does, and also refuses a name that the local disk would merge with an earlier one. */
export class NameGuard {
  #folder = '';
  readonly #folded = new Map<string, string>();

  /** The names of one folder must be checked one after another. */
  check(folder: string, name: string): void {
    checkLocalName(folder, name);
    const path = join(folder, name);
    if (folder !== this.#folder) this.#folded.clear();
    this.#folder = folder;
    const folded = name.toLowerCase().toUpperCase().normalize('NFD');
    const other = this.#folded.get(folded);
    if (other === undefined) this.#folded.set(folded, name);
    else if (ignoresCase(path)) {
      throw new LanStoreError(
        'exists',
        `Cannot write ${path}: on this disk its name collides with "${other}".`,
      );
    }
  }
}
