/** Finds out which paths lie in folders with the policy `always`, which may take writes while others do not. */
import { throwIfAborted } from '../../../base/abort.js';
import type { Session } from '../../cluster/session.js';

const PAGE_PATHS = 200;
/** With no leader nothing takes writes, so the answer is not waited for long. */
const TIMEOUT_MS = 1500;

/** Empty if the leader does not answer. */
export async function pathsUnderAlways(
  session: Session,
  paths: string[],
  signal: AbortSignal,
): Promise<Set<string>> {
  const always = new Set<string>();
  const left = [...new Set(paths)];
  while (left.length > 0) {
    const files = left
      .splice(0, PAGE_PATHS)
      .map((path) => ({ path, size: 0, mtimeMs: 0, executable: false }));
    const answer = await session
      .within(signal, (timed) => session.link.askLeader('survey', { files }, timed), TIMEOUT_MS)
      .catch(() => undefined);
    throwIfAborted(signal);
    if (!answer) return new Set();
    for (const [at, { path }] of files.entries())
      if (answer.findings[at]?.policy?.available === 'always') always.add(path);
  }
  return always;
}
