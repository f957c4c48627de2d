import { Remote } from '../remote.js';
import { SyncTally } from '../sync-report.js';
import { Base } from './base.js';
import type { Scan } from './scan.js';

/** What the two halves of one round share. */
export interface Round extends Scan {
  remote: Remote;
  /** The remote folder's path. */
  top: string;
  base: Base;
  tally: SyncTally;
  signal: AbortSignal;
}

export function remotePathOf({ top }: Round, path: string): string {
  return top === '/' ? path || '/' : top + path;
}
