import { isUtf8 } from 'node:buffer';
import { type Dirent, readdirSync } from 'node:fs';
import { sep } from 'node:path';
import { LanStoreError } from '../../../base/errors.js';
import { childPath, nameKey } from '../../../base/paths.js';
import { fileTypeOf } from '../../../base/system/file-type.js';
import { localFailure } from './failures.js';

export interface PathPair {
  local: string;
  remote: string;
}

export type LocalItem = PathPair &
  ({ kind: 'file' | 'directory' | 'symlink' } | { kind: 'problem'; error: LanStoreError });

/** Spells bytes that are not UTF-8 as a shell's $'...' would. */
export function escapeBytes(bytes: Buffer): string {
  return bytes
    .toString('latin1')
    .replace(/[^ -~]/g, (byte) => `\\x${byte.charCodeAt(0).toString(16).padStart(2, '0')}`);
}

/** Yields all that is below a local folder, in the order in which `get` will list it. Follows no symlink. */
export function* walkLocal(
  top: PathPair,
  descends: (folder: PathPair) => boolean = () => true,
): Generator<LocalItem> {
  for (let level = [top]; level.length > 0;) {
    const next: PathPair[] = [];
    for (const folder of level) {
      for (const item of itemsIn(folder)) {
        yield item;
        if (item.kind === 'directory' && descends(item)) next.push(item);
      }
    }
    level = next;
  }
}

function* itemsIn(folder: PathPair): Generator<LocalItem> {
  let entries: Dirent<Buffer>[];
  try {
    entries = readdirSync(folder.local, { withFileTypes: true, encoding: 'buffer' });
  } catch (error) {
    yield { ...folder, kind: 'problem', error: localFailure('read', folder.local, error) };
    return;
  }
  const prefix = folder.local.endsWith(sep) ? folder.local : folder.local + sep;
  const taken = new Map<string, string>();
  for (const entry of entries.sort((a, b) => a.name.compare(b.name))) {
    const isText = isUtf8(entry.name);
    const name = isText ? entry.name.toString() : escapeBytes(entry.name);
    const pair = { local: prefix + name, remote: childPath(folder.remote, name) };
    const refuse = (why: string): LocalItem => ({
      ...pair,
      kind: 'problem',
      error: new LanStoreError('invalid-argument', `Cannot store ${pair.local}: ${why}.`),
    });
    const other = taken.get(nameKey(name));
    const kind = fileTypeOf(entry);
    if (!isText) yield refuse('its name is not UTF-8. Rename it');
    else if (!kind)
      yield refuse(
        `it is ${entry.isFIFO() ? 'a FIFO' : entry.isSocket() ? 'a socket' : 'a device'}, not a file`,
      );
    else if (other !== undefined)
      yield refuse(
        `its name collides with ${other}, which is the same text in another Unicode form. Rename one`,
      );
    else {
      taken.set(nameKey(name), pair.local);
      yield { ...pair, kind };
    }
  }
}
