/**
 * Turns SIGINT, SIGTERM and SIGHUP into one abort signal for the whole process, so that a command
 * can clean up. The first of them decides the exit code, and one that comes over a second later
 * exits at once. Importing this module installs the handlers.
 */
import { constants } from 'node:os';
import { LanStoreError } from '../base/errors.js';

const controller = new AbortController();

export const interruption: {
  signal: AbortSignal;
  exitCode: number | undefined;
  ignoresHangUp: boolean;
} = {
  ignoresHangUp: false,
  signal: controller.signal,
  exitCode: undefined,
};

function interrupt(name: 'SIGINT' | 'SIGTERM' | 'SIGHUP'): void {
  interruption.exitCode ??= 128 + constants.signals[name];
  controller.abort(new LanStoreError('aborted', 'Interrupted.'));
}

/**
 * npm forwards a terminal's Ctrl-C, so it arrives twice. A repeat within this time does not force
 * an exit.
 */
const REPEAT_MS = 1000;
let firstAtMs: number | undefined;

for (const name of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) {
  process.on(name, () => {
    if (name === 'SIGHUP' && interruption.ignoresHangUp) return;
    firstAtMs ??= performance.now();
    if (performance.now() - firstAtMs > REPEAT_MS) process.exit(interruption.exitCode);
    interrupt(name);
  });
}

// The IPC channel closes when `demo` ends, even by SIGKILL, and that stops its nodes.
process.on('disconnect', () => interrupt('SIGHUP'));
process.channel?.unref();
