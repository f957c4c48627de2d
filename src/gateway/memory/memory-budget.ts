/**
 * Limits the memory that requests, sessions and sockets can make a gateway hold. A gateway has one budget, and each
 * request or session has an account in it.
 *
 * An account reserves the memory that it cannot do without. A reservation that does not fit evicts accounts of those
 * who hold more, or is refused. An account borrows the memory that only makes a transfer faster. Loans are shared out
 * evenly, and are recalled from a transfer that is waiting for its client.
 *
 * The budget's totals are always the sums over the open accounts and the sockets: closing an account returns
 * everything.
 */
import type { Clock } from '../../base/clock.js';
import { LanStoreError } from '../../base/errors.js';
import { MIB } from '../../base/limits.js';

/** A client that has kept a request waiting this long has stalled. */
const STALLED_MS = 2000;
/** A transfer that has waited this long for its client repays its loan, even if nobody else wants the memory. */
const DORMANT_MS = 5000;
/** A request that has not stalled is evicted only if its user holds twice what the claimant would, plus this much. */
const MIN_EXCESS_BYTES = 4 * MIB;
/** The share of the reservable memory that one user may hold. */
const MAX_USER_SHARE = 1 / 2;
/** Optional reservations are granted only while no more than this share of the budget is in use. */
const MAX_OPTIONAL_SHARE = 1 / 4;
/** Once this share of the lendable memory is lent, loans above the even share are recalled. */
const SCARCE_LOAN_SHARE = 3 / 4;

export interface BudgetLimits {
  reservedBytes: number;
  lentBytes: number;
}

/** Whom memory is charged to. It is shared fairly between users, and within a user's share between tokens. */
export interface Tenant {
  /** A user, the guests of a user's share links, or the address of a client whose token is not known yet. */
  user: string;
  token: string;
}

export function gatewayBusy(): LanStoreError {
  return new LanStoreError(
    'busy',
    'This gateway has too much to do at once. Try again in a moment, or with fewer transfers.',
  );
}

/** Sums by key. A key whose sum is 0 is forgotten. */
class Sums {
  readonly #byKey = new Map<string, number>();
  total = 0;

  get keyCount(): number {
    return this.#byKey.size;
  }

  of(key: string): number {
    return this.#byKey.get(key) ?? 0;
  }

  add(key: string, amount: number): void {
    const sum = this.of(key) + amount;
    this.total += amount;
    if (sum === 0) this.#byKey.delete(key);
    else this.#byKey.set(key, sum);
  }
}

export class MemoryBudget {
  readonly accounts = new Set<MemoryAccount>();
  readonly reservedByUser = new Sums();
  readonly reservedByToken = new Sums();
  readonly borrowersByUser = new Sums();
  /** The memory of sockets, which belong to no user. `Connections` limits their number. */
  socketBytes = 0;
  lentBytes = 0;

  constructor(
    readonly clock: Clock,
    readonly limits: BudgetLimits,
  ) {}

  get reservedBytes(): number {
    return this.socketBytes + this.reservedByUser.total;
  }

  /** Opens an account. `onEvicted` is called after an eviction has closed it, and must end the work. */
  open(tenant: Tenant, onEvicted: () => void): MemoryAccount {
    return new MemoryAccount(this, tenant, onEvicted);
  }

  /** Recalls excessive and dormant loans. Call it about once a second. */
  recallLoans(): void {
    const isScarce = this.lentBytes > SCARCE_LOAN_SHARE * this.limits.lentBytes;
    for (const account of this.accounts) {
      const isExcessive = isScarce && account.lentBytes > this.loanShareOf(account.tenant);
      if (isExcessive || account.waitedMs >= DORMANT_MS) account.recall();
    }
  }

  /** The largest fair loan for one account. One user's share is always kept free for the next user to arrive. */
  loanShareOf({ user }: Tenant): number {
    const borrowers = this.borrowersByUser;
    return Math.floor(
      this.limits.lentBytes / (borrowers.keyCount + 1) / Math.max(1, borrowers.of(user)),
    );
  }

  /** Evicts other accounts until the bytes fit. Returns false if they cannot be made to. */
  evictToFit(claimant: MemoryAccount, bytes: number): boolean {
    const capacity = this.limits.reservedBytes;
    for (;;) {
      const isUserFull =
        this.reservedByUser.of(claimant.tenant.user) + bytes > MAX_USER_SHARE * capacity;
      if (!isUserFull && this.reservedBytes + bytes <= capacity) return true;
      const evicted = this.#nextToEvict(claimant, bytes, isUserFull);
      if (!evicted) return false;
      evicted.evict();
    }
  }

  /** Picks an idle account, or else the longest-waiting account of whoever holds the most. */
  #nextToEvict(
    claimant: MemoryAccount,
    bytes: number,
    isUserFull: boolean,
  ): MemoryAccount | undefined {
    const own = claimant.tenant;
    let chosen: { account: MemoryAccount; theirBytes: number } | undefined;
    for (const account of this.accounts) {
      const { tenant, state } = account;
      const isSameUser = tenant.user === own.user;
      if (account === claimant || state === 'pinned' || account.reservedBytes === 0) continue;
      if (isUserFull && !isSameUser) continue;
      if (state === 'idle') return account;
      const reservedBy = ({ user, token }: Tenant): number =>
        isSameUser ? this.reservedByToken.of(token) : this.reservedByUser.of(user);
      const theirBytes = reservedBy(tenant);
      const ownBytes = reservedBy(own) + bytes;
      const isStalled = account.waitedMs >= STALLED_MS;
      if (theirBytes < (isStalled ? ownBytes : 2 * ownBytes + MIN_EXCESS_BYTES)) continue;
      const lead = chosen
        ? theirBytes - chosen.theirBytes || account.waitedMs - chosen.account.waitedMs
        : 1;
      if (lead > 0) chosen = { account, theirBytes };
    }
    return chosen?.account;
  }
}

/** The memory of one request or session. */
export class MemoryAccount {
  /** A `pinned` account is never evicted, and an `idle` one is evicted first. */
  state: 'pinned' | 'active' | 'idle' = 'active';
  #tenant: Tenant;
  #reservedBytes = 0;
  #lentBytes = 0;
  #isBorrowing = false;
  #waitingSinceMs: number | undefined;
  #onRecall: (() => void) | undefined;

  constructor(
    private readonly budget: MemoryBudget,
    tenant: Tenant,
    private readonly onEvicted: () => void,
  ) {
    this.#tenant = tenant;
    budget.accounts.add(this);
  }

  get tenant(): Tenant {
    return this.#tenant;
  }

  get reservedBytes(): number {
    return this.#reservedBytes;
  }

  get lentBytes(): number {
    return this.#lentBytes;
  }

  /** How long the work has now been waiting for its client. */
  get waitedMs(): number {
    const nowMs = this.budget.clock.nowMs();
    return nowMs - (this.#waitingSinceMs ?? nowMs);
  }

  get #isOpen(): boolean {
    return this.budget.accounts.has(this);
  }

  /** Transfers the account to another tenant, once the token has shown whom the work is for. */
  moveTo(tenant: Tenant): void {
    const bytes = this.#reservedBytes;
    this.repay();
    this.release(bytes);
    this.#tenant = tenant;
    this.forceReserve(bytes);
  }

  /** Fails with `busy` if there is no room. */
  reserve(bytes: number): void {
    if (!this.#isOpen || !this.budget.evictToFit(this, bytes)) throw gatewayBusy();
    this.forceReserve(bytes);
  }

  /** Reserves memory that the work can do without. Returns false unless there is plenty of room. */
  reserveIfPlenty(bytes: number): boolean {
    const { reservedBytes, limits } = this.budget;
    const isPlenty = reservedBytes + bytes <= MAX_OPTIONAL_SHARE * limits.reservedBytes;
    if (isPlenty) this.forceReserve(bytes);
    return isPlenty;
  }

  /**
   * Counts memory that can no longer be refused. It may exceed the budget, and later reservations are refused instead.
   */
  forceReserve(bytes: number): void {
    if (!this.#isOpen) return;
    this.#reservedBytes += bytes;
    this.budget.reservedByUser.add(this.#tenant.user, bytes);
    this.budget.reservedByToken.add(this.#tenant.token, bytes);
  }

  release(bytes: number): void {
    this.forceReserve(-bytes);
  }

  /** Raises the loan towards `wantedBytes`, as far as is fair. Returns the size of the whole loan. */
  borrow(wantedBytes: number): number {
    const { budget } = this;
    if (!this.#isOpen) return 0;
    if (!this.#isBorrowing) budget.borrowersByUser.add(this.#tenant.user, 1);
    this.#isBorrowing = true;
    const fairBytes = Math.min(Math.ceil(wantedBytes), budget.loanShareOf(this.#tenant));
    const freeBytes = budget.limits.lentBytes - budget.lentBytes;
    const moreBytes = Math.max(0, Math.min(fairBytes - this.#lentBytes, freeBytes));
    budget.lentBytes += moreBytes;
    return (this.#lentBytes += moreBytes);
  }

  repay(): void {
    if (this.#isBorrowing) this.budget.borrowersByUser.add(this.#tenant.user, -1);
    this.#isBorrowing = false;
    this.budget.lentBytes -= this.#lentBytes;
    this.#lentBytes = 0;
  }

  /** Counts the time until `event` as a wait for the client. */
  async waitFor<T>(event: Promise<T>): Promise<T> {
    this.#waitingSinceMs = this.budget.clock.nowMs();
    try {
      return await event;
    } finally {
      this.#waitingSinceMs = undefined;
    }
  }

  /**
   * Resolves to true if the loan is recalled before `event` settles. The caller must then free the memory and repay.
   */
  isRecalledBefore(event: Promise<unknown>): Promise<boolean> {
    return new Promise((resolve, reject) => {
      this.#onRecall = () => resolve(true);
      event.then(() => resolve(false), reject);
    });
  }

  recall(): void {
    this.#onRecall?.();
  }

  evict(): void {
    this.close();
    this.onEvicted();
  }

  close(): void {
    this.repay();
    this.release(this.#reservedBytes);
    this.budget.accounts.delete(this);
  }
}
