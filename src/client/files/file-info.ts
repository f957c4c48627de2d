import { formatUuid } from '../../base/ids.js';
import { isStubFolder, type Listed } from '../backend/entries.js';

export interface FileInfo {
  path: string;
  /** As it was saved. Empty for `/`. */
  name: string;
  type: 'file' | 'directory' | 'symlink';
  /** A UUID that stays through moves and new versions. */
  id: string;
  /** Of a folder, the size of all files below it. */
  size: number;
  mtime: Date;
  /** Of a file: its version, counted from 1, and that version's UUID and checksum in hex. */
  version?: number;
  versionId?: string;
  /** Null after `append` or a write at an offset. */
  blake3?: string | null;
  executable?: boolean;
  /** Of a symlink. */
  target?: string;
  /** Of a folder: what is below it, at any depth. */
  files?: number;
  folders?: number;
  /** Set when it comes from the cache or there was no leader, so that a newer state may exist. */
  stale?: true;
  /** A folder that only leads to what you may read. Its size and time are not shown. */
  restricted?: true;
  /** It is only in this machine's journal so far. Its ids and its version's number are provisional. */
  waiting?: true;
  /** It is exposed or attached, and its owner answers or not. The cluster does not protect it. */
  outside?: 'online' | 'offline';
}

export function toFileInfo({ path, entry, stale, origin }: Listed): FileInfo {
  const { name, type, size, version, target, holds } = entry;
  return {
    path,
    name,
    type,
    id: formatUuid(entry.id),
    size,
    mtime: new Date(entry.mtimeMs),
    ...(version && {
      version: version.number,
      versionId: formatUuid(version.id),
      blake3: version.blake3?.toString('hex') ?? null,
      executable: version.executable,
    }),
    ...(target !== undefined && { target }),
    ...holds,
    ...(stale && { stale }),
    ...(isStubFolder(entry) && { restricted: true }),
    ...(entry.outside && { outside: entry.outside }),
    ...(origin === 'journal' && { waiting: true }),
  };
}
