/**
 * Names for local files that are still being written. A name says which process writes the file, so that others can
 * remove it after a kill, and leave it alone while that process runs.
 */
import { lstatSync, readdirSync, readlinkSync, unlinkSync } from 'node:fs';
import { hostname } from 'node:os';
import { basename, dirname, sep } from 'node:path';
import { derive } from '../../../base/hash.js';
import { systemRandom } from '../../../base/random.js';
import { DAY_MS } from '../../../base/values/units.js';
import { isRunning } from '../../../persist/processes.js';

/** A temporary file that has not changed for this long is abandoned, whoever has made it. */
const MAX_IDLE_MS = DAY_MS;
/** A temporary name holds a tag of the host, the process id, and a random part. */
const OWNED_NAME = /^\.lanstore-([0-9a-f]{8})([0-9a-f]{8})[0-9a-f]{8}-/;
/** The names that release 0.1.0 gives have only a random part. */
const UNOWNED_NAME = /^\.lanstore-[0-9a-f]{12}-/;

const processTag =
  process.pid.toString(16).padStart(8, '0') + systemRandom.bytes(4).toString('hex');
let temporaryCount = 0;
let knownHostTag: string | undefined;

/** Made on first use, since hashing loads an addon. */
function hostTag(): string {
  return (knownHostTag ??= derive('process ids', Buffer.from(hostname() + pidNamespace())).toString(
    'hex',
    0,
    4,
  ));
}

function pidNamespace(): string {
  try {
    return readlinkSync('/proc/self/ns/pid');
  } catch {
    return '';
  }
}

/** A free name in the same folder, short whatever the final one is. */
export function temporaryBeside(path: string): string {
  return `${dirname(path)}${sep}.lanstore-${hostTag()}${processTag}-${temporaryCount++}.partial`;
}

export function isTemporary(name: string): boolean {
  return /^\.lanstore-[0-9a-f]+-[0-9a-f]+\.partial$/.test(name);
}

/** Never fails: a temporary file that stays does no harm, and a later run tries again. */
export function removeTemporary(path: string): void {
  try {
    unlinkSync(path);
  } catch {
    // The file is gone already, or belongs to another user.
  }
}

export function removeIfAbandoned(path: string): void {
  if (isAbandoned(path)) removeTemporary(path);
}

/** Removes the temporary files in a folder whose writers have been killed. Those that a download can resume stay. */
export function clearAbandoned(folder: string): void {
  try {
    for (const name of readdirSync(folder))
      if (isTemporary(name) && (OWNED_NAME.test(name) || UNOWNED_NAME.test(name)))
        removeIfAbandoned(folder + sep + name);
  } catch {
    // A folder that cannot be listed may still take files.
  }
}

function isAbandoned(path: string): boolean {
  const name = basename(path);
  const [, host, pid = ''] = OWNED_NAME.exec(name) ?? [];
  if (UNOWNED_NAME.test(name) || (host === hostTag() && !isRunning(parseInt(pid, 16)))) return true;
  try {
    return Date.now() - lstatSync(path).ctimeMs > MAX_IDLE_MS;
  } catch {
    return false;
  }
}
