import { constants } from 'node:os';
import { LanStoreError } from '../base/errors.js';

const controller = new AbortController();

/** Ctrl-C and SIGTERM, as a signal that lets a command clean up. */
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

/** npm passes a terminal's Ctrl-C on, so it comes twice. Only a later one means "now". */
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

// The nodes of `demo` go with it, even if it is killed.
process.on('disconnect', () => interrupt('SIGHUP'));
process.channel?.unref();
