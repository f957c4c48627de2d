/**
 * A connection to systemd-logind through native/logind.c: it takes locks on sleep, and hears of suspends.
 *
 * A lock is a descriptor of this process, so it ends with the process however that ends, and outlives the connection.
 * A process has one `Logind` at a time, which asks for one lock at a time.
 */
import { closeSync } from 'node:fs';
import type { Clock } from '../../base/clock.js';
import { type Deferred, deferred } from '../../base/deferred.js';
import { addons } from '../../base/system/addons.js';
import { isBusMissing, LOCK_HOLDER, type LockMode } from './system-bus.js';

/** The bus may have to start logind and polkit first, and allows 25 s for that. */
const ANSWER_TIMEOUT_MS = 30_000;
const REFUSALS: Record<string, Refusal['reason']> = {
  'org.freedesktop.login1.OperationInProgress': 'suspending',
  'org.freedesktop.DBus.Error.AccessDenied': 'denied',
  'org.freedesktop.DBus.Error.InteractiveAuthorizationRequired': 'denied',
};

/** A suspend is about to begin, it is over or has failed, logind has started anew, or the connection is lost. */
export type LogindEvent = 'sleep' | 'wake' | 'start' | 'end';

export interface Lock {
  release(): void;
}

export interface Refusal {
  reason: 'suspending' | 'denied' | 'unavailable';
  cause: string;
}

interface AddonEvent {
  kind: LogindEvent | 'lock' | 'refusal';
  descriptor: number;
  error: string;
  message: string;
}

interface Addon {
  open(address: string, onReady: () => void): void;
  inhibit(who: string, why: string, mode: LockMode): void;
  next(): AddonEvent | undefined;
  close(): void;
}

export class Logind {
  readonly #addon: Addon;
  #answer: Deferred<Lock | Refusal> | undefined;

  /** Throws if there is no bus, addon or libsystemd. Without a bus, neither of the others is loaded. */
  constructor(
    address: string,
    private readonly clock: Clock,
    private readonly onEvent: (event: LogindEvent) => void,
  ) {
    if (isBusMissing(address)) throw new Error('This machine runs no D-Bus');
    const addon = addons.logind() as Addon | Error;
    if (addon instanceof Error) throw new Error('The addon native/logind.c is not built');
    this.#addon = addon;
    addon.open(address, () => this.#readEvents());
  }

  async takeLock(mode: LockMode, why: string): Promise<Lock | Refusal> {
    this.#addon.inhibit(LOCK_HOLDER, why, mode);
    this.#answer = deferred();
    // The connection is given up, so that a late answer is not taken for that to the next request.
    const cancel = this.clock.after(ANSWER_TIMEOUT_MS, () => this.#end('logind does not answer'));
    return this.#answer.promise.finally(cancel);
  }

  close(cause = 'The connection is closed'): void {
    this.#addon.close();
    this.#answer?.resolve({ reason: 'unavailable', cause });
  }

  #end(cause: string): void {
    this.close(cause);
    this.onEvent('end');
  }

  #readEvents(): void {
    for (let event = this.#addon.next(); event; event = this.#addon.next()) {
      const { kind, descriptor, error, message } = event;
      if (kind === 'end') return this.#end('D-Bus has closed the connection');
      if (kind === 'lock') this.#answer?.resolve({ release: () => closeSync(descriptor) });
      else if (kind === 'refusal')
        this.#answer?.resolve({ reason: REFUSALS[error] ?? 'unavailable', cause: message });
      else this.onEvent(kind);
    }
  }
}
