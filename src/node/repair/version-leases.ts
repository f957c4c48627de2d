import type { Clock } from '../../base/clock.js';
import { MAX_HELD, MAX_HELD_BY_ONE } from '../../base/limits.js';
import type { Connection } from '../../mcast/connection.js';
import { HOLD_MS } from '../../protocol/calls.js';

/** So that one user cannot take the place of all others. */
const MAX_OF_A_PARTY = MAX_HELD / 5;
const MAX_READERS = 1024;

interface Hold {
  untilMs: number;
  /** In hex, oldest first. */
  versions: Set<string>;
}

/** The versions that running downloads need. It lives in the leader's memory, and the clients keep it fresh. */
export class VersionLeases {
  readonly #holds = new Map<Connection, Map<number, Hold>>();

  constructor(private readonly clock: Clock) {}

  hold(connection: Connection, reader: number, ids: Buffer[], how: 'too' | 'only'): void {
    const holds = this.#holds.get(connection) ?? new Map<number, Hold>();
    const earlier = how === 'too' ? (holds.get(reader)?.versions ?? []) : [];
    const versions = new Set(
      [...earlier, ...ids.map((id) => id.toString('hex'))].slice(-MAX_HELD_BY_ONE),
    );
    holds.delete(reader);
    if (versions.size > 0) holds.set(reader, { untilMs: this.clock.nowMs() + HOLD_MS, versions });
    this.#holds.set(connection, holds);
    let count = 0;
    for (const [id, hold] of [...holds].reverse())
      if ((count += Math.max(hold.versions.size, MAX_OF_A_PARTY / MAX_READERS)) > MAX_OF_A_PARTY)
        holds.delete(id);
  }

  forgetOld(): void {
    for (const [connection, holds] of this.#holds) {
      for (const [reader, { untilMs }] of holds)
        if (untilMs < this.clock.nowMs()) holds.delete(reader);
      if (holds.size === 0 || connection.channel.isClosed) this.#holds.delete(connection);
    }
  }

  held(): Set<string> {
    this.forgetOld();
    const all = new Set<string>();
    const counts = new Map<string, number>();
    for (const [{ channel }, holds] of this.#holds)
      for (const { versions } of holds.values()) {
        const count = (counts.get(channel.party) ?? 0) + versions.size;
        counts.set(channel.party, count);
        if (count <= MAX_OF_A_PARTY && all.size + versions.size <= MAX_HELD)
          for (const id of versions) all.add(id);
      }
    return all;
  }
}
