import type { Dirent, Stats } from 'node:fs';

/** Undefined for what is never stored: a device, a FIFO or a socket. */
export function fileTypeOf(
  stats: Stats | Dirent<Buffer>,
): 'file' | 'directory' | 'symlink' | undefined {
  if (stats.isFile()) return 'file';
  if (stats.isDirectory()) return 'directory';
  return stats.isSymbolicLink() ? 'symlink' : undefined;
}
