/**
 * Keeps one client of the cluster (a `Bearer`) for each token that is in use, shared by all requests with that token.
 *
 * A gateway has one `TokenSessions`. Each session has an account in the memory budget, which is pinned while a request
 * uses the session. An unused session is closed after a while, or as soon as its memory is wanted.
 */
import { abortable } from '../../base/abort.js';
import { every, systemClock } from '../../base/clock.js';
import { hasCode, LanStoreError } from '../../base/errors.js';
import { RateLimit } from '../../base/rate-limit.js';
import { MINUTE_MS } from '../../base/values/units.js';
import {
  Bearer,
  type ClusterLocator,
  looksLikeToken,
  newMemoryPools,
  type Session,
} from '../../client/index.js';
import type { Exchange } from '../http/exchange.js';
import { HttpError } from '../http/http-error.js';
import type { MemoryAccount, MemoryBudget, Tenant } from '../memory/memory-budget.js';
import { SESSION_BYTES, SHARED_LIMITS } from '../memory/memory-costs.js';
import { RecentMap } from '../http/recent-map.js';
import { isSameSecret } from './same-secret.js';

/** An unused session is closed after this long. */
const SESSION_IDLE_MS = 5 * MINUTE_MS;
/**
 * A request has its token checked first if the last check is older than this. The nodes check the token with every call
 * anyway, so this only serves to tell a revoked token from a path that it may not open.
 */
const RECHECK_MS = 1000;
/** How many bad tokens one address may try. Each costs the leader a handshake. */
const BAD_TOKEN_RATE = { perSecond: 10, burst: 100 };
/** Signing out waits this long for the cluster at most. */
const REVOKE_TIMEOUT_MS = 5000;
const MAX_SIGNED_OUT = 10_000;
const OWNER: Tenant = { user: 'owner', token: 'owner' };

/** The user who runs a gateway. On that gateway alone, the secret works as a token with the rights of their device. */
export interface GatewayOwner {
  secret: string;
  session: Session;
  /** Called with each token, or the secret, that has been signed out. */
  onSignOut?: (token: string) => void;
}

interface OpenSession {
  bearer: Promise<Bearer>;
  account: MemoryAccount;
  useCount: number;
  usedAtMs: number;
  checkedAtMs: number;
}

/** The guests of a user's share links count as another user, so that they cannot use up that user's memory. */
function tenantOf({ token }: Bearer): Tenant {
  if (!token) return OWNER;
  return {
    user: `${token.share ? 'guests of' : 'user'} ${token.user}`,
    token: `token ${token.id}`,
  };
}

export class TokenSessions {
  readonly #opened = new Map<string, OpenSession>();
  /**
   * Tokens that were signed out and that the cluster has not revoked: it was unreachable, or it is the owner's secret.
   */
  readonly #signedOut = new RecentMap<true>(MAX_SIGNED_OUT);
  readonly #pools = newMemoryPools(SHARED_LIMITS);
  readonly #badTokens = new RateLimit(systemClock, BAD_TOKEN_RATE.perSecond, BAD_TOKEN_RATE.burst);
  readonly #stopSweeping = every(systemClock, MINUTE_MS, () => this.#sweep());

  constructor(
    private readonly locator: () => Promise<ClusterLocator>,
    private readonly owner: GatewayOwner | undefined,
    private readonly budget: MemoryBudget,
  ) {}

  /**
   * Charges the request to the token's user, and runs `work` as them. Fails with `revoked` unless the token is valid.
   */
  async use(
    token: string,
    exchange: Exchange,
    work: (bearer: Bearer) => Promise<void>,
  ): Promise<void> {
    if (!looksLikeToken(token))
      throw new LanStoreError('revoked', 'That is not a token. "lanstore token" prints one.');
    if (this.#signedOut.get(token))
      throw new LanStoreError('revoked', 'The token was revoked by signing out.');
    if (this.owner && isSameSecret(token, this.owner.secret)) {
      exchange.admit(OWNER);
      return work(Bearer.ofDevice(this.owner.session, await this.locator()));
    }
    const opened = this.#opened.get(token) ?? this.#open(token, exchange);
    opened.useCount++;
    opened.account.state = 'pinned';
    try {
      const bearer = await abortable(opened.bearer, exchange.signal);
      exchange.admit(tenantOf(bearer));
      const check = async (): Promise<void> => {
        await bearer.check(exchange.signal);
        opened.checkedAtMs = systemClock.nowMs();
      };
      if (bearer.token?.share ?? systemClock.nowMs() - opened.checkedAtMs > RECHECK_MS)
        await check();
      await work(bearer).catch(async (error: unknown) => {
        if (hasCode(error, 'denied')) await check();
        throw error;
      });
    } finally {
      if (--opened.useCount === 0) opened.account.state = 'idle';
      opened.usedAtMs = systemClock.nowMs();
    }
  }

  /** Returns false if the cluster could not be told, so that only this gateway refuses the token. */
  async revoke(token: string, exchange: Exchange): Promise<boolean> {
    const signal = AbortSignal.timeout(REVOKE_TIMEOUT_MS);
    let isRevoked = true;
    try {
      await abortable(
        this.use(token, exchange, (bearer) => bearer.revoke(signal)),
        signal,
      );
    } catch (error) {
      if (hasCode(error, 'revoked')) return !this.#signedOut.get(token);
      isRevoked = false;
    }
    // Makes the next request check the token, instead of relying on a recent check.
    const opened = this.#opened.get(token);
    if (opened) opened.checkedAtMs = -Infinity;
    if (!isRevoked || isSameSecret(token, this.owner?.secret ?? ''))
      this.#signedOut.set(token, true);
    this.owner?.onSignOut?.(token);
    return isRevoked;
  }

  close(): void {
    this.#stopSweeping();
    for (const [token, opened] of this.#opened) this.#close(token, opened);
  }

  #open(token: string, exchange: Exchange): OpenSession {
    const address = exchange.request.socket.remoteAddress ?? '';
    if (!this.#badTokens.take(address, 0))
      throw new HttpError(429, 'Too many bad tokens have been tried from this address.');
    const account = this.budget.open(exchange.account.tenant, () => this.#close(token, opened));
    try {
      account.reserve(SESSION_BYTES);
    } catch (error) {
      account.close();
      throw error;
    }
    const nowMs = systemClock.nowMs();
    const opened: OpenSession = {
      bearer: this.locator().then((locator) => Bearer.open(token, locator, this.#pools)),
      account,
      // Opening counts as a use, which keeps the memory reserved until it ends. Otherwise a client that disconnects at
      // once could start any number of sessions.
      useCount: 1,
      usedAtMs: nowMs,
      checkedAtMs: nowMs,
    };
    opened.bearer.then(
      (bearer) => {
        account.moveTo(tenantOf(bearer));
        if (--opened.useCount === 0) account.state = 'idle';
      },
      (error: unknown) => {
        if (hasCode(error, 'revoked')) this.#badTokens.charge(address, 1);
        this.#close(token, opened);
      },
    );
    this.#opened.set(token, opened);
    return opened;
  }

  #sweep(): void {
    for (const [token, opened] of this.#opened)
      if (opened.useCount === 0 && systemClock.nowMs() - opened.usedAtMs >= SESSION_IDLE_MS)
        this.#close(token, opened);
  }

  #close(token: string, opened: OpenSession): void {
    opened.account.close();
    opened.bearer.then(({ session }) => session.close()).catch(() => undefined);
    if (this.#opened.get(token) === opened) this.#opened.delete(token);
  }
}
