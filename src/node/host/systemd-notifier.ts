/**
 * Tells a service manager how the node is, in the protocol of sd_notify(3). `SystemdNotifier` sends its messages one at
 * a time and in order. It does nothing unless `NOTIFY_SOCKET` is set, and a failure never stops the node.
 */
import { execFile } from 'node:child_process';
import { getSystemErrorName, promisify } from 'node:util';
import { type Cancel, type Clock, every } from '../../base/clock.js';
import { messageOf } from '../../base/errors.js';
import type { Logger } from '../../base/logger.js';
import { addons } from '../../base/system/addons.js';

const PINGS_PER_PERIOD = 4;
const TOOL_TIMEOUT_MS = 10_000;

/** Sends `NAME=value` lines as one datagram. */
export type Send = (socket: string, lines: string[]) => void | Promise<void>;

/** Sends with the addon in native/notify.c. Undefined if that is not built. */
export function addonSender(): Send | undefined {
  const addon = addons.notify() as { send(socket: string, message: Buffer): number } | Error;
  if (addon instanceof Error) return undefined;
  return (socket, lines) => {
    const errno = addon.send(socket, Buffer.from(lines.join('\n')));
    if (errno < 0) throw new Error(`Sending to ${socket} failed: ${getSystemErrorName(errno)}`);
  };
}

/** Sends with `systemd-notify`. That is a child process, which is why the unit has `NotifyAccess=all`. */
export const sendWithTool: Send = async (socket, lines) => {
  await promisify(execFile)('systemd-notify', lines, {
    env: { PATH: process.env.PATH, NOTIFY_SOCKET: socket },
    timeout: TOOL_TIMEOUT_MS,
  });
};

export class SystemdNotifier {
  readonly #socket: string;
  readonly #stopPinging: Cancel | undefined;
  #sending = Promise.resolve();
  #isPinging = false;
  #hasWarned = false;

  constructor(
    clock: Clock,
    private readonly logger: Logger,
    { NOTIFY_SOCKET = '', WATCHDOG_USEC, WATCHDOG_PID }: NodeJS.ProcessEnv = process.env,
    private send?: Send,
  ) {
    this.#socket = NOTIFY_SOCKET;
    const periodMs = Number(WATCHDOG_USEC) / 1000;
    // The timer runs on the main thread, so the pings end when the event loop hangs.
    if (periodMs > 0 && Number(WATCHDOG_PID ?? process.pid) === process.pid)
      this.#stopPinging = every(clock, periodMs / PINGS_PER_PERIOD, () => this.#ping());
  }

  /** Reports that the node is ready. It may be called again with a new status. */
  ready(status: string): void {
    this.#tell('READY=1', `STATUS=${status}`);
  }

  stopping(): void {
    this.#tell('STOPPING=1', 'STATUS=Handing over');
  }

  async close(): Promise<void> {
    this.#stopPinging?.();
    await this.#sending;
  }

  #ping(): void {
    if (this.#isPinging) return;
    this.#isPinging = true;
    this.#tell('WATCHDOG=1');
    void this.#sending.then(() => (this.#isPinging = false));
  }

  #tell(...lines: string[]): void {
    if (this.#socket === '') return;
    const send = (this.send ??= addonSender() ?? sendWithTool);
    this.#sending = this.#sending
      .then(() => send(this.#socket, lines))
      .catch((error: unknown) => {
        if (!this.#hasWarned)
          this.logger.warn({ cause: messageOf(error) }, 'Cannot notify systemd');
        this.#hasWarned = true;
      });
  }
}
