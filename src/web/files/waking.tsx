/**
 * Tells the user why a file does not come, and lets them wake its machines.
 *
 * If the cluster wakes machines for reads, the gateway holds the request for the content, so a download or a player
 * goes on by itself. Otherwise that request has failed, and the caller repeats it after `untilWoken`.
 */
import { Power } from 'lucide-preact';
import type { VNode } from 'preact';
import { MAY_NOT_WAKE } from '../../base/availability-words.js';
import { messageOf } from '../../base/errors.js';
import { MINUTE_MS } from '../../base/values/units.js';
import { callApi } from '../api.js';
import { wakeMachines } from '../overview/verdict.js';
import type { Level } from '../ui/display.js';
import { Action } from '../ui/forms.js';

const POLL_MS = 2000;
/** Machines that were woken by hand are awaited as long as those that a read wakes. */
const MAX_WAIT_MS = 4 * MINUTE_MS;

export interface ReadNotice {
  level: Level;
  message: string;
  /** If the file lacks machines that nothing is waking, these are the ones that the user may wake. */
  wakeable?: string[] | undefined;
}

/** Says why a file does not come, or returns undefined if nothing stands in its way. */
export async function explainDelay(
  path: string,
  version: number | undefined,
  signal?: AbortSignal,
): Promise<ReadNotice | undefined> {
  try {
    const { waking, refusal, wakeable } = (await callApi('checkRead', { path, version }, signal))
      .result;
    if (refusal !== undefined) return { level: 'danger', message: refusal, wakeable };
    return waking === undefined ? undefined : { level: 'warning', message: waking };
  } catch (error) {
    return { level: 'danger', message: messageOf(error) };
  }
}

/** Waits until the file can be read. Returns false if it still cannot be after `MAX_WAIT_MS`, or at an abort. */
export async function untilWoken(
  path: string,
  version: number | undefined,
  signal?: AbortSignal,
): Promise<boolean> {
  const deadlineMs = performance.now() + MAX_WAIT_MS;
  while (performance.now() < deadlineMs && !signal?.aborted) {
    await new Promise((resolve) => setTimeout(resolve, POLL_MS));
    if (!(await explainDelay(path, version, signal))) return true;
  }
  return false;
}

/** A notice with its button. `onWoken` gets a sentence that says which machines were sent a wake-up. */
export function NoticeText({
  notice: { message, wakeable },
  onWoken,
}: {
  notice: ReadNotice;
  onWoken: (sent: string) => void;
}): VNode {
  const wake = async (): Promise<void> => {
    const sent = await wakeMachines(wakeable);
    if (sent !== undefined) onWoken(sent);
  };
  return (
    <>
      <p>{message}</p>
      {wakeable && (
        <p>
          {wakeable.length === 0 ? (
            MAY_NOT_WAKE
          ) : (
            <Action icon={Power} run={wake}>
              Wake them
            </Action>
          )}
        </p>
      )}
    </>
  );
}
