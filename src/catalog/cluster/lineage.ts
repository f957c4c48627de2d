/**
 * Tells whether two catalogs come from one history, by the requests that each remembers having applied. It also keeps
 * the fork number, which only rises.
 */
import type { Sql } from '../../persist/sqlite/sql.js';
import type { ProtocolLevel } from './protocol-level.js';

interface AppliedRequest {
  slot: number;
  id: Buffer;
}

export class Lineage {
  constructor(
    private readonly sql: Sql,
    private readonly protocolLevel: ProtocolLevel,
  ) {}

  /** Rises whenever this history has taken the place of another that clients may have seen. */
  get forkNumber(): number {
    if (this.protocolLevel.current < 2) return 0;
    return this.sql.value<number>('SELECT forks FROM cluster') ?? 0;
  }

  /** Raises the fork number to at least the time, since the other history may have counted forks too. */
  noteFork(timeMs: number): void {
    this.sql.run('UPDATE cluster SET forks = max(forks + 1, ?)', timeMs);
  }

  /** False if the later catalog is known not to follow from this one. */
  mayPrecede(later: Lineage): boolean {
    const last = this.sql.get<AppliedRequest>(
      'SELECT slot, id FROM requests ORDER BY slot DESC LIMIT 1',
    );
    return !last || last.slot < later.#firstSlot() || later.#has(last);
  }

  /**
   * The slot after which this catalog has applied what the other has not, or undefined if there is none. It is 0 if
   * they parted longer ago than either remembers.
   */
  partedAfter(other: Lineage): number | undefined {
    const requests = this.sql.all<AppliedRequest>(
      'SELECT slot, id FROM requests WHERE slot >= ? ORDER BY slot',
      other.#firstSlot(),
    );
    const first = requests.findIndex((request) => !other.#has(request));
    if (first === -1 && requests.length > 0) return undefined;
    return requests[first - 1]?.slot ?? 0;
  }

  #firstSlot(): number {
    return this.sql.value<number>('SELECT min(slot) AS slot FROM requests') ?? 0;
  }

  #has({ slot, id }: AppliedRequest): boolean {
    return this.sql.has('SELECT 1 FROM requests WHERE slot = ? AND id = ?', slot, id);
  }
}
