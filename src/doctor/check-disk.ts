/** Runs the disk test in a child process with a timeout, since a dead disk can block a process for good. */
import { spawn } from 'node:child_process';
import { text } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';
import { abortable, Scope, throwIfAborted } from '../base/abort.js';
import { systemClock } from '../base/clock.js';
import { formatDuration } from '../base/values/units.js';
import type { DiskTask } from './disk-test.js';
import { type Finding, findingsOf } from './finding.js';

const DISK_TIMEOUT_MS = 6000;
/** The child's time to start, which is counted separately, so that a busy machine does not use up the disk's time. */
const START_TIMEOUT_MS = 30_000;
/** The path goes through the parent folder, so that it also resolves from the command's bundle in dist/cli. */
const PROGRAM = new URL('../doctor/disk-process.js', import.meta.url);

/** If `hangs` is set, the disk did not answer, and the caller must not touch the folder. */
export async function checkDisk(
  task: DiskTask,
  signal: AbortSignal,
): Promise<{ findings: Finding[]; hangs: boolean }> {
  const say = findingsOf('disk');
  const remedy = 'See "sudo dmesg" for a failing disk, or a network share that is away.';
  const child = spawn(process.execPath, [fileURLToPath(PROGRAM), JSON.stringify(task)], {
    stdio: ['ignore', 'pipe', 'pipe'],
  });
  const scope = new Scope(signal);
  let cancel = systemClock.after(START_TIMEOUT_MS, () => scope.end());
  child.stdout.once('readable', () => {
    cancel();
    cancel = systemClock.after(DISK_TIMEOUT_MS, () => scope.end());
  });
  let failure = 'it has ended early';
  child.on('error', ({ message }) => (failure = message));
  try {
    const [output, errors] = await abortable(
      Promise.all([text(child.stdout), text(child.stderr)]),
      scope.signal,
    );
    if (output.trim() !== '') return { findings: JSON.parse(output) as Finding[], hangs: false };
    const cause = /^\w*Error.*?: (.*)/m.exec(errors)?.[1] ?? failure;
    return {
      findings: [say.fail(`The test of ${task.folder} has failed: ${cause}.`, remedy)],
      hangs: false,
    };
  } catch {
    throwIfAborted(signal);
    const message = `The disk of ${task.folder} has not answered in ${formatDuration(DISK_TIMEOUT_MS)}.`;
    return { findings: [say.fail(message, remedy)], hangs: true };
  } finally {
    cancel();
    scope.end();
    child.kill('SIGKILL');
    child.unref();
  }
}
