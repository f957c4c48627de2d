import { messageOf } from '../../base/errors.js';
import { childPath } from '../../base/paths.js';
import { ask } from '../api.js';
import { Cell } from '../cell.js';
import { refreshAll } from '../query.js';
import { route } from '../route.js';
import { put } from './dav.js';
import type { Picked } from './picked.js';

/** The queue of uploads. It goes on while the user looks at other pages. */

/** Of a browser's six connections, the rest stay free for the page. */
const AT_ONCE = 3;

export interface Upload {
  path: string;
  file?: File;
  mayReplace: boolean;
  sentBytes: number;
  problem?: string;
}

class Batch {
  readonly waiting: Upload[] = [];
  readonly running = new Set<Upload>();
  readonly failed: Upload[] = [];
  readonly stop = new AbortController();
  fileCount = 0;
  storedCount = 0;
  totalBytes = 0;
  endedBytes = 0;

  get isBusy(): boolean {
    return this.running.size > 0;
  }
}

export const batch = new Cell<Batch | undefined>(undefined);

addEventListener('beforeunload', (event) => {
  if (batch.value?.isBusy) event.preventDefault();
});

route.watchers.add(() => {
  if (batch.value?.isBusy === false && batch.value.failed.length === 0) batch.set(undefined);
});

export function upload(
  folder: string,
  picked: Picked[],
  mayReplace: (one: Picked) => boolean,
): void {
  enqueue(
    picked.map((one) => ({
      ...one,
      path: childPath(folder, one.path),
      mayReplace: mayReplace(one),
      sentBytes: 0,
    })),
  );
}

export function retryFailed(): void {
  const failed = batch.value?.failed ?? [];
  batch.set(undefined);
  enqueue(failed.map((one) => ({ ...one, sentBytes: 0, problem: undefined })));
}

/** What has been stored stays. */
export function cancelUploads(): void {
  const current = batch.value;
  if (!current) return;
  for (const one of current.waiting.splice(0))
    current.failed.push({ ...one, problem: 'Cancelled.' });
  current.stop.abort();
}

/** Failures stay on show until the user has dealt with them. */
function enqueue(all: Upload[]): void {
  const last = batch.value;
  const current = last?.isBusy && !last.stop.signal.aborted ? last : new Batch();
  if (last && last !== current) for (const one of last.failed) current.failed.push(one);
  for (const one of all) {
    current.waiting.push(one);
    current.fileCount += Number(one.file !== undefined);
    current.totalBytes += one.file?.size ?? 0;
  }
  batch.set(current);
  startMore(current);
}

function startMore(current: Batch): void {
  // What follows a folder may lie in it.
  const mayStart = (): boolean =>
    current.running.size < AT_ONCE && [...current.running].every(({ file }) => file);
  for (let next; mayStart() && (next = current.waiting.shift());) void send(current, next);
  batch.set(batch.value);
  if (!current.isBusy) refreshAll();
}

async function send(current: Batch, one: Upload): Promise<void> {
  const [{ path, file, mayReplace }, { signal }] = [one, current.stop];
  const onProgress = (sentBytes: number): void => {
    one.sentBytes = sentBytes;
    batch.set(batch.value);
  };
  current.running.add(one);
  try {
    await (file
      ? put(path, file, { mayReplace, signal, onProgress })
      : ask('makeFolder', { path, parents: true }, signal));
    if (file) current.storedCount++;
  } catch (error) {
    current.failed.push({ ...one, problem: messageOf(error) });
  }
  current.running.delete(one);
  current.endedBytes += file?.size ?? 0;
  startMore(current);
}
