import { timingSafeEqual } from 'node:crypto';
import { every, systemClock } from '../base/clock.js';
import { hasCode, LanStoreError } from '../base/errors.js';
import { RateLimit } from '../base/rate-limit.js';
import { MINUTE_MS } from '../base/units.js';
import { Bearer, looksLikeToken } from '../client/bearer.js';
import type { Doorstep } from '../client/connect.js';
import type { Session } from '../client/session.js';
import { Exchange } from './exchange.js';
import { HttpError } from './http-error.js';

const MOST_SESSIONS = 256;
const IDLE_MS = 5 * MINUTE_MS;
/** The nodes check a token with every call. This only tells a bad token from a closed path. */
const CHECK_MS = 1000;
/** New tokens that one address may try. Each costs the leader a handshake. */
const TRIES = { perSecond: 10, burst: 100 };

/** The user who runs a gateway. The secret stands for their device, on that gateway alone. */
export interface Owner {
  secret: string;
  session: Session;
}

interface Opened {
  bearer: Promise<Bearer>;
  users: number;
  usedAtMs: number;
  checkedAtMs: number;
}

/** A client of the cluster for each token that is in use. */
export class Bearers {
  readonly #opened = new Map<string, Opened>();
  readonly #tries = new RateLimit(systemClock, TRIES.perSecond, TRIES.burst);
  readonly #stopSweeping = every(systemClock, MINUTE_MS, () => this.#sweep(IDLE_MS));

  constructor(
    private readonly doorstep: () => Promise<Doorstep>,
    private readonly owner: Owner | undefined,
  ) {}

  /** Fails with `revoked` unless the token is good. */
  async use(
    token: string,
    exchange: Exchange,
    work: (bearer: Bearer) => Promise<void>,
  ): Promise<void> {
    if (!looksLikeToken(token))
      throw new LanStoreError('revoked', 'That is not a token. "lanstore token" prints one.');
    if (this.owner && isSame(token, this.owner.secret))
      return work(Bearer.ofDevice(this.owner.session, await this.doorstep()));
    const opened = this.#opened.get(token) ?? this.#open(token, exchange);
    opened.users++;
    try {
      const bearer = await opened.bearer.catch((error: unknown) => {
        this.#close(token);
        throw error;
      });
      const check = async (): Promise<void> => {
        await bearer.check(exchange.signal);
        opened.checkedAtMs = systemClock.nowMs();
      };
      if (bearer.token?.share ?? systemClock.nowMs() - opened.checkedAtMs > CHECK_MS) await check();
      await work(bearer).catch(async (error: unknown) => {
        if (hasCode(error, 'denied')) await check();
        throw error;
      });
    } finally {
      opened.users--;
      opened.usedAtMs = systemClock.nowMs();
    }
  }

  close(): void {
    this.#stopSweeping();
    for (const token of this.#opened.keys()) this.#close(token);
  }

  #open(token: string, { request }: Exchange): Opened {
    if (!this.#tries.take(request.socket.remoteAddress ?? ''))
      throw new HttpError(429, 'Too many tokens have been tried from this address.');
    if (this.#opened.size >= MOST_SESSIONS) this.#sweep(0);
    if (this.#opened.size >= MOST_SESSIONS)
      throw new HttpError(503, `This gateway serves ${MOST_SESSIONS} tokens at once.`);
    const nowMs = systemClock.nowMs();
    const opened = {
      bearer: this.doorstep().then((doorstep) => Bearer.open(token, doorstep)),
      users: 0,
      usedAtMs: nowMs,
      checkedAtMs: nowMs,
    };
    this.#opened.set(token, opened);
    return opened;
  }

  #sweep(idleMs: number): void {
    for (const [token, { users, usedAtMs }] of this.#opened)
      if (users === 0 && systemClock.nowMs() - usedAtMs >= idleMs) this.#close(token);
  }

  #close(token: string): void {
    this.#opened
      .get(token)
      ?.bearer.then(({ session }) => session.close())
      .catch(() => undefined);
    this.#opened.delete(token);
  }
}

function isSame(given: string, secret: string): boolean {
  const [a, b] = [Buffer.from(given), Buffer.from(secret)];
  return a.length === b.length && timingSafeEqual(a, b);
}
