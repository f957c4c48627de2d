/** Uploads one file, and finds out what became of an attempt that got no answer. */
import { MIB } from '../../base/limits.js';
import { callApi, hasStatus, GatewayError } from '../api.js';
import { put } from './dav.js';

/** A smaller file is sent about as fast as the question whether it fits. */
const MIN_CHECKED_BYTES = MIB;
/** Time for the gateway to store a file whose last bytes were on their way when the request broke off. */
const LATE_STORE_MS = 1000;
const LOOKUP_TIMEOUT_MS = 10_000;

export interface FileUpload {
  path: string;
  file: File;
  mayReplace: boolean;
  /** An attempt has ended with no answer. */
  mayBeStored?: boolean;
}

/** Whether the path holds a file of this size and modification time, which an upload carries over. Undefined if that cannot be learned. */
async function isStored({ path, file }: FileUpload): Promise<boolean | undefined> {
  try {
    const { result } = await callApi('stat', { path }, AbortSignal.timeout(LOOKUP_TIMEOUT_MS));
    return (
      result.type === 'file' &&
      result.size === file.size &&
      // On its way the time is a fraction of seconds, which may round.
      Math.abs(Date.parse(result.mtime) - Math.max(0, file.lastModified)) <= 1
    );
  } catch (error) {
    return hasStatus(error, 404) ? false : undefined;
  }
}

/** Resolves if the file is stored, even though the signal has aborted. */
export async function storeFile(
  upload: FileUpload,
  signal: AbortSignal,
  onProgress: (sentBytes: number) => void,
): Promise<void> {
  const { path, file, mayReplace } = upload;
  const checkFits = (): Promise<unknown> =>
    callApi('checkUpload', { path, bytes: file.size }, signal);
  // Size and time do not prove that a file which was to be replaced is this one, so that is sent again.
  if (upload.mayBeStored && !mayReplace && (await isStored(upload))) return;
  if (file.size >= MIN_CHECKED_BYTES) await checkFits();
  const lookedAlike = mayReplace && (await isStored(upload)) !== false;
  signal.throwIfAborted();
  try {
    await put(path, file, { mayReplace, signal, onProgress });
  } catch (error) {
    // Only a 503 leaves open whether the cluster has taken the file.
    if (error instanceof GatewayError && error.status !== 503) throw error;
    upload.mayBeStored = true;
    await new Promise((resolve) => setTimeout(resolve, LATE_STORE_MS));
    if (!lookedAlike && (await isStored(upload))) return;
    // The gateway may refuse a long upload by closing the connection, which tells a browser nothing.
    if (!signal.aborted && !(error instanceof GatewayError)) await checkFits();
    throw error;
  }
}
