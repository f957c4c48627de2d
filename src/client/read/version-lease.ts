/**
 * Finds where the bytes of one download's versions lie, and keeps those versions from garbage collection.
 *
 * The download owns the lease and must release it. The lease is renewed four times within its lifetime, and the leader
 * lets it lapse if the client vanishes.
 */
import { type Cancel, every } from '../../base/clock.js';
import { MAX_VERSIONS_PER_LEASE } from '../../base/limits.js';
import type { RequestOf, ResponseOf } from '../../protocol/calls.js';
import { VERSION_LEASE_MS } from '../../protocol/calls/lookup-calls.js';
import type { Session } from '../cluster/session.js';

export class VersionLease {
  readonly #reader: number;
  /** The versions that were asked for most recently, oldest first. They include all that are still being read. */
  #versions: Buffer[] = [];
  #stopRenewing: Cancel | undefined;
  #isRenewing = false;

  constructor(
    private readonly session: Session,
    private readonly signal: AbortSignal,
  ) {
    this.#reader = session.random.bytes(6).readUIntLE(0, 6);
  }

  async find(
    ranges: RequestOf<'findContent'>['ranges'],
  ): Promise<ResponseOf<'findContent'> & { stale: boolean }> {
    const answer = await this.session.link.lookup(
      'findContent',
      { reader: this.#reader, ranges },
      this.signal,
    );
    const asked = ranges.slice(0, answer.found.length).map(({ version }) => version);
    this.#versions = [...new Set([...this.#versions, ...asked])].slice(-MAX_VERSIONS_PER_LEASE);
    if (!this.signal.aborted)
      this.#stopRenewing ??= every(this.session.clock, VERSION_LEASE_MS / 4, () => this.#renew());
    return answer;
  }

  release(): void {
    this.#stopRenewing?.();
    if (this.#stopRenewing)
      this.session.link.tellLeader('holdVersions', { reader: this.#reader, versions: [] });
  }

  /** Renewing also finds a new leader, which collects nothing until every reader has had time to renew. */
  #renew(): void {
    if (this.signal.aborted) return this.#stopRenewing?.();
    if (this.#isRenewing) return;
    this.#isRenewing = true;
    this.session.link
      .askLeader('holdVersions', { reader: this.#reader, versions: this.#versions }, this.signal)
      .catch(() => undefined)
      .finally(() => (this.#isRenewing = false));
  }
}
