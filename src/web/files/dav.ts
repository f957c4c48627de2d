/** The requests that the dashboard makes by WebDAV: downloads, uploads, moves and removals. */
import { encodePath } from '../../base/paths.js';
import { NO_GATEWAY, GatewayError, request } from '../api.js';

export function urlOf(path: string, version?: number): string {
  return `/dav${encodePath(path)}${version === undefined ? '' : `?version=${version}`}`;
}

/** Moves a file or folder. Fails if the destination exists. */
export async function move(from: string, to: string): Promise<void> {
  await request(urlOf(from), {
    method: 'MOVE',
    headers: { destination: urlOf(to), overwrite: 'F', 'x-lanstore-rename': '1' },
  });
}

export async function remove(path: string): Promise<void> {
  await request(urlOf(path), { method: 'DELETE' });
}

interface PutOptions {
  mayReplace: boolean;
  signal: AbortSignal;
  onProgress: (sentBytes: number) => void;
}

/**
 * Uploads a file, and resolves once the cluster has it. If the request breaks off, the file may still have been stored.
 * The signal is ignored once the last byte has left, since the gateway then stores the file anyway. This uses
 * XMLHttpRequest because `fetch` does not report an upload's progress.
 */
export function put(
  path: string,
  file: File,
  { mayReplace, signal, onProgress }: PutOptions,
): Promise<void> {
  return new Promise((resolve, reject) => {
    const xhr = new XMLHttpRequest();
    const fail = (message: string): void => reject(new Error(message));
    xhr.open('PUT', urlOf(path));
    xhr.setRequestHeader('x-oc-mtime', String(Math.max(0, file.lastModified) / 1000));
    if (!mayReplace) xhr.setRequestHeader('if-none-match', '*');
    xhr.upload.onprogress = ({ loaded }) => onProgress(loaded);
    const abort = (): void => xhr.abort();
    xhr.upload.onload = () => signal.removeEventListener('abort', abort);
    xhr.onload = () => {
      const body = xhr.status === 412 ? 'A file of that name is there already.' : xhr.responseText;
      if (xhr.status < 300) resolve();
      else reject(new GatewayError(xhr.status, body));
    };
    xhr.onerror = () => fail(`${NO_GATEWAY} Or the file has changed since you chose it.`);
    xhr.onabort = () => fail('Cancelled.');
    signal.throwIfAborted();
    signal.addEventListener('abort', abort);
    xhr.send(file);
  });
}
