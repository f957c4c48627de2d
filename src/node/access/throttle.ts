/**
 * The rate limit on calls, which keeps one party from crowding out the others. A party is a user with all devices, a
 * storage-only node, or the guests from one host. Members are not limited.
 *
 * Each node counts for itself, in memory. A call is refused before its handler runs. Work that shows only later is
 * charged afterwards, and counts against the party's next calls.
 */
import type { Clock } from '../../base/clock.js';
import { LanStoreError } from '../../base/errors.js';
import { KIB } from '../../base/limits.js';
import { RateLimit } from '../../base/rate-limit.js';
import type { RpcRequest, OutgoingPayload } from '../../mcast/connection.js';
import type { CallName } from '../../protocol/calls.js';

/** Budgets in points, of which one is about a millisecond of the node's time. `burst` is how many can be saved up. */
const ENROLLED = { perSecond: 1000, burst: 4000 };
const GUEST = { perSecond: 50, burst: 250 };
/** A call also costs a point for this many bytes of its request and its answer, not counting a shard. */
const BYTES_PER_POINT = 2 * KIB;
/** The calls that do not cost one point. */
const POINTS: Partial<Record<CallName, number>> = {
  readShard: 0.05,
  writeShard: 0.05,
  relayPack: 5,
  checkShard: 10,
  status: 10,
  preview: 10,
  previewStandings: 10,
  canStop: 10,
  report: 10,
  readEvents: 2,
  readHistory: 2,
  readAudit: 20,
};
/** For one party: a quarter of the changes that the leader lets wait for its log to choose them. */
const MAX_CALLS_IN_FLIGHT = 256;

export class Throttle {
  readonly #enrolled: RateLimit;
  readonly #guests: RateLimit;
  readonly #callsInFlight = new Map<string, number>();

  constructor(clock: Clock) {
    this.#enrolled = new RateLimit(clock, ENROLLED.perSecond, ENROLLED.burst);
    this.#guests = new RateLimit(clock, GUEST.perSecond, GUEST.burst);
  }

  async run(
    name: CallName,
    request: RpcRequest,
    answer: (charge: (points: number) => void) => Promise<OutgoingPayload>,
  ): Promise<OutgoingPayload> {
    const { enrolment } = request.connection.peer;
    if (enrolment?.role === 'member') return answer(() => undefined);
    const party = partyOf(request);
    const limit = enrolment ? this.#enrolled : this.#guests;
    const points = POINTS[name] ?? 1;
    // Reads and writes of shards do not count as in flight, because the memory set aside for shards limits them.
    const weight = points < 1 ? 0 : 1;
    if (
      weight * (this.#callsInFlight.get(party) ?? 0) >= MAX_CALLS_IN_FLIGHT ||
      !limit.take(party, points + request.head.length / BYTES_PER_POINT)
    )
      throw new LanStoreError(
        'rate-limited',
        "You are over the node's limit on the rate of calls. Run fewer commands at once.",
      );
    this.#count(party, weight);
    try {
      const response = await answer((more) => limit.charge(party, more));
      limit.charge(party, response.head.length / BYTES_PER_POINT);
      return response;
    } finally {
      this.#count(party, -weight);
    }
  }

  #count(party: string, weight: number): void {
    const count = (this.#callsInFlight.get(party) ?? 0) + weight;
    if (count > 0) this.#callsInFlight.set(party, count);
    else this.#callsInFlight.delete(party);
  }
}

/** The name under which a caller is limited. A guest can make up any number of keys, so guests go by their host. */
export function partyOf({ connection: { peer, channel } }: RpcRequest): string {
  return peer.enrolment ? channel.party : channel.address.host;
}
