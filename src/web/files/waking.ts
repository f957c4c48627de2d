/**
 * Tells the user when a file's machines are being woken. The gateway holds the request for the content meanwhile, so a
 * download or a player goes on by itself, and only the explanation is fetched here.
 */
import { messageOf } from '../../base/errors.js';
import { callApi } from '../api.js';
import type { Level } from '../ui/display.js';

export interface ReadNotice {
  level: Level;
  message: string;
}

/** Says why a file does not come, or returns undefined if nothing stands in its way. */
export async function explainDelay(
  path: string,
  version: number | undefined,
  signal?: AbortSignal,
): Promise<ReadNotice | undefined> {
  try {
    const { waking } = (await callApi('checkRead', { path, version }, signal)).result;
    return waking === undefined ? undefined : { level: 'warning', message: waking };
  } catch (error) {
    return { level: 'danger', message: messageOf(error) };
  }
}
