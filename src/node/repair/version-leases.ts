/**
 * The versions that running downloads are reading, which catalog-gc.ts must not drop. Leases are only in the leader's
 * memory, and expire unless their clients renew them (src/client/read/version-lease.ts). Their number is bounded, for
 * each party and in all.
 */
import type { Clock } from '../../base/clock.js';
import { MAX_LEASED_VERSIONS, MAX_VERSIONS_PER_LEASE } from '../../base/limits.js';
import type { Connection } from '../../mcast/connection.js';
import { VERSION_LEASE_MS } from '../../protocol/calls/lookup-calls.js';

/** Keeps one user from using up the leases of all others. */
const MAX_VERSIONS_PER_PARTY = MAX_LEASED_VERSIONS / 5;
/** Leases on one connection. Beyond this, those that were renewed longest ago are dropped. */
const MAX_READERS = 1024;

interface Lease {
  untilMs: number;
  /** In hex, oldest first. */
  versions: Set<string>;
}

export class VersionLeases {
  readonly #leases = new Map<Connection, Map<number, Lease>>();

  constructor(private readonly clock: Clock) {}

  /** Renews the lease of one reader, and adds these versions to it or replaces its versions with them. */
  lease(connection: Connection, reader: number, ids: Buffer[], how: 'add' | 'replace'): void {
    const leases = this.#leases.get(connection) ?? new Map<number, Lease>();
    const earlier = how === 'add' ? (leases.get(reader)?.versions ?? []) : [];
    const versions = new Set(
      [...earlier, ...ids.map((id) => id.toString('hex'))].slice(-MAX_VERSIONS_PER_LEASE),
    );
    leases.delete(reader);
    if (versions.size > 0)
      leases.set(reader, { untilMs: this.clock.nowMs() + VERSION_LEASE_MS, versions });
    this.#leases.set(connection, leases);
    let count = 0;
    for (const [id, lease] of [...leases].reverse())
      if (
        (count += Math.max(lease.versions.size, MAX_VERSIONS_PER_PARTY / MAX_READERS)) >
        MAX_VERSIONS_PER_PARTY
      )
        leases.delete(id);
  }

  forgetOld(): void {
    for (const [connection, leases] of this.#leases) {
      for (const [reader, { untilMs }] of leases)
        if (untilMs < this.clock.nowMs()) leases.delete(reader);
      if (leases.size === 0 || connection.channel.isClosed) this.#leases.delete(connection);
    }
  }

  /** The ids, in hex, of all leased versions. */
  held(): Set<string> {
    this.forgetOld();
    const all = new Set<string>();
    const counts = new Map<string, number>();
    for (const [{ channel }, leases] of this.#leases)
      for (const { versions } of leases.values()) {
        const count = (counts.get(channel.party) ?? 0) + versions.size;
        counts.set(channel.party, count);
        if (count <= MAX_VERSIONS_PER_PARTY && all.size + versions.size <= MAX_LEASED_VERSIONS)
          for (const id of versions) all.add(id);
      }
    return all;
  }
}
