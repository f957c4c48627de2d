/**
 * The queue of uploads, which goes on while the user looks at other pages.
 *
 * This module owns the one current batch, which the upload panel shows. Nothing starts while a folder is being created,
 * so a folder exists before its contents are sent. Failed and cancelled uploads stay listed until the user retries or
 * dismisses them.
 */
import { messageOf } from '../../base/errors.js';
import { childPath } from '../../base/paths.js';
import { callApi, GatewayError } from '../api.js';
import { Observable } from '../state/observable.js';
import { refreshAll } from '../state/query.js';
import { route } from '../state/route.js';
import type { Picked } from './picked.js';
import { type FileUpload, storeFile } from './store-file.js';

/** A browser opens six connections to a host. The others stay free for the page. */
const MAX_PARALLEL = 3;

export interface QueuedUpload extends Omit<FileUpload, 'file'> {
  /** Missing for a folder. */
  file?: File;
  sentBytes: number;
  /** Set when the upload starts. */
  signal?: AbortSignal;
  problem?: string;
}

class UploadBatch {
  readonly waiting: QueuedUpload[] = [];
  readonly running = new Set<QueuedUpload>();
  readonly failed: QueuedUpload[] = [];
  readonly cancelled: QueuedUpload[] = [];
  /** Aborts the running uploads. Cancelling replaces it, so that files can be added while the cancelled ones end. */
  stop = new AbortController();
  fileCount = 0;
  storedCount = 0;
  totalBytes = 0;
  endedBytes = 0;

  get isBusy(): boolean {
    return this.running.size > 0;
  }

  get unfinished(): QueuedUpload[] {
    return [...this.failed, ...this.cancelled];
  }
}

export const uploadBatch = new Observable<UploadBatch | undefined>(undefined);

addEventListener('beforeunload', (event) => {
  if (uploadBatch.value?.isBusy) event.preventDefault();
});

route.watchers.add(() => {
  if (uploadBatch.value?.isBusy === false && uploadBatch.value.unfinished.length === 0)
    uploadBatch.set(undefined);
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

export function retryUnfinished(): void {
  const unfinished = uploadBatch.value?.unfinished ?? [];
  uploadBatch.set(undefined);
  // Folders go first, so that they exist before their contents.
  unfinished.sort((a, b) => Number(a.file !== undefined) - Number(b.file !== undefined));
  enqueue(unfinished.map((one) => ({ ...one, sentBytes: 0, problem: undefined })));
}

/** Cancels all uploads. Stored files stay, as does a file whose last byte has been sent. */
export function cancelUploads(): void {
  const current = uploadBatch.value;
  if (!current) return;
  for (const one of current.waiting.splice(0)) current.cancelled.push(one);
  current.stop.abort();
  current.stop = new AbortController();
  uploadBatch.set(current);
}

/** Adds to the running batch, or starts a new one that inherits the failed and cancelled uploads of the last. */
function enqueue(all: QueuedUpload[]): void {
  const last = uploadBatch.value;
  const current = last?.isBusy ? last : new UploadBatch();
  if (last && last !== current) {
    const again = new Set(all.map(({ path }) => path));
    for (const one of last.failed) if (!again.has(one.path)) current.failed.push(one);
    for (const one of last.cancelled) if (!again.has(one.path)) current.cancelled.push(one);
  }
  for (const one of all) {
    current.waiting.push(one);
    current.fileCount += Number(one.file !== undefined);
    current.totalBytes += one.file?.size ?? 0;
  }
  uploadBatch.set(current);
  startMore(current);
}

function startMore(current: UploadBatch): void {
  // Nothing starts while a folder is being created, since the next upload may go into it.
  const mayStart = (): boolean =>
    current.running.size < MAX_PARALLEL && [...current.running].every(({ file }) => file);
  for (let next; mayStart() && (next = current.waiting.shift());) void send(current, next);
  uploadBatch.set(uploadBatch.value);
  if (!current.isBusy) refreshAll();
}

async function send(current: UploadBatch, one: QueuedUpload): Promise<void> {
  const { path, file } = one;
  const { signal } = current.stop;
  one.signal = signal;
  const onProgress = (sentBytes: number): void => {
    one.sentBytes = sentBytes;
    uploadBatch.set(uploadBatch.value);
  };
  current.running.add(one);
  try {
    await (file
      ? storeFile(Object.assign(one, { file }), signal, onProgress)
      : callApi('makeFolder', { path, parents: true }));
    if (file) current.storedCount++;
  } catch (error) {
    if (signal.aborted && !(error instanceof GatewayError)) current.cancelled.push(one);
    else current.failed.push({ ...one, problem: messageOf(error) });
  }
  current.running.delete(one);
  current.endedBytes += file?.size ?? 0;
  startMore(current);
}
