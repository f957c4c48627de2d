import { formatUuid } from '../../base/ids.js';
import { isStubFolder, type Listed } from '../backend/entries.js';

/** Describes a file, a folder or a symlink. */
export interface FileInfo {
  path: string;
  /** The name is spelled as it was saved. It is empty for `/`. */
  name: string;
  type: 'file' | 'directory' | 'symlink';
  /** This UUID stays the same through moves and new versions. */
  id: string;
  /** The size is in bytes. For a folder, it is the size of all files below it. */
  size: number;
  mtime: Date;
  /** Only a file has a version. Versions are counted from 1. */
  version?: number;
  /** This is the UUID of the file's version. */
  versionId?: string;
  /** This is the file's BLAKE3 checksum in hex. It is null after `append` or a write at an offset. */
  blake3?: string | null;
  executable?: boolean;
  /** A symlink points to this path. */
  target?: string;
  /** A folder has this many files and folders below it, at any depth. */
  files?: number;
  folders?: number;
  /** It is set if the answer came from the cache or there was no leader, so that a newer state may exist. */
  stale?: true;
  /** It is set for a folder that only leads to what you may read. Its size and time are not shown. */
  restricted?: true;
  /** It is set for what is only in this machine's journal so far. Its ids and its version number are provisional. */
  waiting?: true;
  /**
   * It is set for what is exposed or attached, and tells whether the owner answers. The cluster does not protect such
   * data.
   */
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
