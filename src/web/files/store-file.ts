/** Uploads one file, and finds out what became of an attempt that got no answer. */
import { MIB } from '../../base/limits.js';
import { callApi, hasStatus, GatewayError } from '../api.js';
import { put } from './dav.js';

/** A smaller file is sent without asking whether it fits, since asking would take about as long. */
const MIN_CHECKED_BYTES = MIB;
/** Time for the gateway to store a file whose last bytes were on their way when the request broke off. */
const LATE_STORE_MS = 1000;
const LOOKUP_TIMEOUT_MS = 10_000;

export interface FileUpload {
  path: string;
  file: File;
  mayReplace: boolean;
  /** Set once an attempt has ended without telling whether the file was stored. */
  mayBeStored?: boolean;
}

/**
 * Whether the path holds a file of this size and modification time, both of which an upload preserves. Undefined if the
 * gateway cannot tell.
 */
async function isStored({ path, file }: FileUpload): Promise<boolean | undefined> {
  try {
    const { result } = await callApi('stat', { path }, AbortSignal.timeout(LOOKUP_TIMEOUT_MS));
    return (
      result.type === 'file' &&
      result.size === file.size &&
      // The time is sent as fractional seconds, so it may be rounded by a millisecond.
      Math.abs(Date.parse(result.mtime) - Math.max(0, file.lastModified)) <= 1
    );
  } catch (error) {
    return hasStatus(error, 404) ? false : undefined;
  }
}

/** Resolves if the file has been stored, even if the signal has aborted. */
export async function storeFile(
  upload: FileUpload,
  signal: AbortSignal,
  onProgress: (sentBytes: number) => void,
): Promise<void> {
  const { path, file, mayReplace } = upload;
  const checkFits = (): Promise<unknown> =>
    callApi('checkUpload', { path, bytes: file.size }, signal);
  // When replacing, the old file may have the same size and time, so a retry sends the file again.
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
