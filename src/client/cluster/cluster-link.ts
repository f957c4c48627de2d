/**
 * Gets each call to a node that can answer it, across elections and lost machines: changes to the leader, lookups to
 * the leader or else to the freshest member, and shard calls to their holders.
 *
 * Each `Session` owns one link, which remembers the member that answers while there is no leader. A change keeps its
 * request id through all retries, so it applies once. An answer from any node but the leader is marked stale.
 */
import { abortable, Scope, throwIfAborted } from '../../base/abort.js';
import { every, sleep } from '../../base/clock.js';
import { hasCode, LanStoreError } from '../../base/errors.js';
import type { Connection } from '../../mcast/connection.js';
import type {
  CallName,
  ChangeName,
  LookupName,
  RequestOf,
  ResponseOf,
} from '../../protocol/calls.js';
import type { Holder } from '../../protocol/calls/declare.js';
import { type CallOptions, invoke } from '../../protocol/invoke.js';
import { withinRateLimit } from './rate-limit-retry.js';
import { type FinderParts, LeaderFinder } from './leader-finder.js';

const NO_CATALOG =
  'The nodes that answer have no usable catalog: it is damaged, or they have just joined. Switch on another member. If there is none, see docs/metadata.md.';
/**
 * With no node answering, a call gives up after this long. That leaves time to find out why, and report within 10 s.
 */
const UNREACHABLE_MS = 7000;
/** This is longer than an election takes. After it, a lookup goes on without a leader. */
const ELECTION_MS = 3500;
/** Work that has begun waits this long for a new leader, as long as some node answers. */
const HANDOVER_MS = 20_000;
/** While nodes answer and none leads, a client that has not begun its work gives up after this long. */
const LEADERLESS_MS = 5000;
/** While the leader keeps a call waiting, the client looks this often for a successor. */
const SUCCESSOR_MS = 300;
/** The pause after a failed call, before the leader is looked for again. */
const RETRY_PAUSE_MS = 50;
/** While a fallback member answers lookups, the client looks for a leader at most this often. */
const RECHECK_MS = 2000;

interface LinkParts extends FinderParts {
  isOffline?: boolean;
  onWarning?: (message: string) => void;
}

export class ClusterLink {
  readonly #leaderFinder: LeaderFinder;
  /** The key of the member that answers lookups while there is no leader. */
  #fallbackMember: Buffer | undefined;
  #recheckAtMs = 0;
  #hasHadLeader = false;

  constructor(private readonly parts: LinkParts) {
    this.#leaderFinder = new LeaderFinder(parts);
  }

  /** Sends a change to the leader. It applies once, however often it has to be sent. */
  change<N extends ChangeName>(
    name: N,
    fields: Omit<RequestOf<N>, 'request'>,
    signal?: AbortSignal,
  ): Promise<ResponseOf<N>> {
    return this.askLeader(
      name,
      { ...fields, request: this.parts.random.bytes(16) } as RequestOf<N>,
      signal,
    );
  }

  async askLeader<N extends CallName>(
    name: N,
    request: RequestOf<N>,
    signal?: AbortSignal,
  ): Promise<ResponseOf<N>> {
    let sentCount = 0;
    const timeoutMs = this.#hasHadLeader ? HANDOVER_MS : LEADERLESS_MS;
    const answer = await this.#tryLeader(timeoutMs, signal, (connection, attempt) => {
      sentCount++;
      return this.#invoke(connection, name, request, { signal: attempt });
    });
    if (answer) return answer;
    this.#hasHadLeader = false;
    const { code, message } = await this.#whyNoLeader(signal);
    const doubt =
      sentCount > 0 && name === 'publish'
        ? ' The last change may or may not have taken effect.'
        : '';
    throw new LanStoreError(code, message + doubt);
  }

  /** Without a leader the answer comes from the freshest member, and is marked as possibly stale. */
  async lookup<N extends LookupName>(
    name: N,
    fields: Omit<RequestOf<N>, 'stale'>,
    signal?: AbortSignal,
  ): Promise<ResponseOf<N> & { stale: boolean }> {
    const ask = async (
      connection: Connection,
      stale: boolean,
      attempt = signal,
    ): Promise<ResponseOf<N> & { stale: boolean }> => ({
      ...(await this.#invoke(connection, name, { ...fields, stale } as RequestOf<N>, {
        signal: attempt,
      })),
      stale,
    });
    if (this.#fallbackMember) this.#recheck();
    if (!this.#fallbackMember || this.#leaderFinder.leader) {
      const answer = await this.#tryLeader(ELECTION_MS, signal, (connection, attempt) =>
        ask(connection, false, attempt),
      );
      if (answer) return answer;
    }
    return this.#askFallbackMember(signal, (connection) => ask(connection, true), true);
  }

  /** Sends a call to the leader if a connection is open, without waiting or retrying. The call may be lost. */
  tellLeader<N extends CallName>(name: N, request: RequestOf<N>): void {
    const connection =
      this.#leaderFinder.leader && this.parts.endpoint.connectionTo(this.#leaderFinder.leader);
    if (connection) invoke(connection, name, request).catch(() => undefined);
  }

  /** Calls a node that holds shards, or the owner of something exposed. */
  async askHolder<
    N extends 'readShard' | 'writeShard' | 'relayPack' | 'checkShard' | 'ping' | 'runErrand',
  >(
    holder: Pick<Holder, 'contact'>,
    name: N,
    request: RequestOf<N>,
    options: CallOptions & { signal: AbortSignal },
  ): Promise<ResponseOf<N> & { body: Buffer }> {
    const { endpoint } = this.parts;
    const { key } = holder.contact;
    if (!endpoint.connectionTo(key)) endpoint.book.learn(holder.contact);
    const connection = await abortable(endpoint.connect(key), options.signal).catch(
      (error: unknown) => {
        // An incompatible holder counts as unreachable, since other holders can serve the call.
        throw hasCode(error, 'incompatible')
          ? new LanStoreError('unreachable', error.message)
          : error;
      },
    );
    return this.#invoke(connection, name, request, options);
  }

  /** Returns the keys of the nodes that answer within this time. */
  async discoverNodes(durationMs: number, signal: AbortSignal): Promise<Buffer[]> {
    const { clock } = this.parts;
    for (const untilMs = clock.nowMs() + durationMs; clock.nowMs() < untilMs;)
      await Promise.all([
        this.#leaderFinder.search(signal, true),
        sleep(clock, SUCCESSOR_MS, signal),
      ]);
    return this.#leaderFinder.sighted();
  }

  /** Whether members answer, and none of them has a catalog. */
  get seesOnlyEmptyMembers(): boolean {
    return this.#leaderFinder.seesOnlyEmptyMembers;
  }

  /** Makes the next call ask for a newer trust list first. */
  expireTrustList(): void {
    this.#leaderFinder.expireTrustList();
  }

  close(): void {
    this.#leaderFinder.close();
  }

  #invoke<N extends CallName>(
    connection: Connection,
    name: N,
    request: RequestOf<N>,
    options: CallOptions,
  ): Promise<ResponseOf<N> & { body: Buffer }> {
    return withinRateLimit(this.parts.clock, options.signal, () =>
      invoke(connection, name, request, options),
    );
  }

  /**
   * Retries a call until a leader answers, and returns undefined if none does in time. `timeoutMs` applies while other
   * nodes answer, and `UNREACHABLE_MS` while none does.
   */
  async #tryLeader<T>(
    timeoutMs: number,
    signal: AbortSignal | undefined,
    call: (connection: Connection, attempt: AbortSignal) => Promise<T>,
  ): Promise<T | undefined> {
    const { clock, isOffline } = this.parts;
    if (isOffline) throw needsCluster();
    const startMs = clock.nowMs();
    let failedAtMs: number | undefined;
    for (;;) {
      throwIfAborted(signal);
      if (!this.#leaderFinder.leader) await this.#leaderFinder.search(signal);
      const key = this.#leaderFinder.leader;
      try {
        if (key) {
          const answer = await this.#whileLeading(key, signal, async (attempt) =>
            call(await this.#leaderFinder.connect(key, attempt), attempt),
          );
          this.#hasHadLeader = true;
          this.#fallbackMember = undefined;
          return answer;
        }
      } catch (error) {
        if (!hasCode(error, 'unreachable', 'not-leader', 'busy')) throw error;
        if (key && this.#leaderFinder.leader?.equals(key)) this.#leaderFinder.leader = undefined;
        failedAtMs ??= clock.nowMs();
        await sleep(clock, RETRY_PAUSE_MS, signal);
      }
      const limitMs = this.#leaderFinder.sighted().length > 0 ? timeoutMs : UNREACHABLE_MS;
      if (clock.nowMs() > Math.max(startMs + limitMs, (failedAtMs ?? 0) + ELECTION_MS))
        return undefined;
    }
  }

  /**
   * Runs the work, and aborts it if another node takes the lead. The channel to a dead leader takes longer to fail than
   * its successor takes to be elected.
   */
  async #whileLeading<T>(
    key: Buffer,
    signal: AbortSignal | undefined,
    work: (attempt: AbortSignal) => Promise<T>,
  ): Promise<T> {
    const scope = new Scope(signal);
    const stopLooking = every(this.parts.clock, SUCCESSOR_MS, () => {
      void this.#leaderFinder.search().then(() => {
        if (this.#leaderFinder.leader?.equals(key) === false)
          scope.end(new LanStoreError('not-leader', 'Another node leads now.'));
      });
    });
    try {
      return await work(scope.signal);
    } finally {
      stopLooking();
      scope.end();
    }
  }

  async #askFallbackMember<T>(
    signal: AbortSignal | undefined,
    call: (connection: Connection) => Promise<T>,
    warns: boolean,
  ): Promise<T> {
    for (let tries = 0; tries < 3; tries++) {
      if (tries > 0) await this.#leaderFinder.search(signal);
      const isNew = !this.#fallbackMember;
      const key = (this.#fallbackMember ??= await this.#leaderFinder.freshestMember(signal));
      if (!key) break;
      if (isNew && warns)
        this.parts.onWarning?.('The cluster has no leader, so what it answers may be stale.');
      try {
        return await call(await this.#leaderFinder.connect(key, signal));
      } catch (error) {
        if (!hasCode(error, 'unreachable')) throw error;
        this.#fallbackMember = undefined;
      }
    }
    throw this.#noAnswer();
  }

  #recheck(): void {
    if (this.parts.clock.nowMs() < this.#recheckAtMs) return;
    this.#recheckAtMs = this.parts.clock.nowMs() + RECHECK_MS;
    void this.#leaderFinder.search();
  }

  async #whyNoLeader(signal: AbortSignal | undefined): Promise<LanStoreError> {
    if (this.#leaderFinder.sighted().length === 0) return this.#noAnswer();
    const { endpoint, trust } = this.parts;
    if (!trust && endpoint.mismatch) throw endpoint.mismatch;
    // A guest may not ask for the status, and gets the general message.
    const answer =
      trust &&
      (await this.#askFallbackMember(
        signal,
        (connection) => invoke(connection, 'status', { stale: true }, { signal }),
        false,
      ).catch((error: unknown) => {
        if (hasCode(error, 'revoked', 'incompatible')) throw error;
      }));
    throwIfAborted(signal);
    this.#fallbackMember = undefined;
    return new LanStoreError(
      'unavailable',
      answer?.status.warnings[0] ??
        (this.#leaderFinder.seesOnlyEmptyMembers
          ? NO_CATALOG
          : 'The cluster has no leader. Switch on more of its nodes.'),
    );
  }

  #noAnswer(): LanStoreError {
    const { endpoint } = this.parts;
    if (endpoint.mismatch) return endpoint.mismatch;
    if (endpoint.ignored.newerFormat > 0) {
      return new LanStoreError(
        'newer-format',
        'The nodes run a later release of LanStore. Upgrade this one.',
      );
    }
    if (this.#leaderFinder.seesOnlyEmptyMembers)
      return new LanStoreError('unreachable', NO_CATALOG);
    const from = endpoint.network.addresses()[0]?.host;
    return new LanStoreError(
      'unreachable',
      `No node of the cluster answers ${from === undefined ? '(this machine has no network address)' : `(asked from ${from})`}. ` +
        'Check that "lanstore serve" is running. Where multicast is filtered, name a node with LANSTORE_PEER=ADDRESS, or with --peer on login and serve.',
    );
  }
}

export function needsCluster(): LanStoreError {
  return new LanStoreError(
    'unreachable',
    'That needs the cluster. Run it without --offline and LANSTORE_OFFLINE.',
  );
}
