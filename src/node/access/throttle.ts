import type { Clock } from '../../base/clock.js';
import { LanStoreError } from '../../base/errors.js';
import { KIB } from '../../base/limits.js';
import { RateLimit } from '../../base/rate-limit.js';
import type { RpcRequest, RpcResponse } from '../../mcast/connection.js';
import type { CallName } from '../../protocol/calls.js';

/** A point is about a millisecond of the node's time. Each party gets so many a second, and may save up some. */
const ENROLLED = { perSecond: 1000, burst: 4000 };
const GUEST = { perSecond: 50, burst: 250 };
const BYTES_PER_POINT = 2 * KIB;
const POINTS: Partial<Record<CallName, number>> = {
  readShard: 0.05,
  writeShard: 0.05,
  relayPack: 5,
  checkShard: 10,
  status: 10,
  preview: 10,
  report: 10,
  readEvents: 2,
  readHistory: 2,
  readAudit: 20,
};
/** A quarter of what the leader lets wait for the log. Shards are held back by their memory instead. */
const MAX_CALLS_IN_FLIGHT = 256;

/** Keeps one user, storage-only node or guest host from taking the node away from the others. */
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
    answer: (charge: (points: number) => void) => Promise<RpcResponse>,
  ): Promise<RpcResponse> {
    const { enrolment } = request.connection.peer;
    if (enrolment?.role === 'member') return answer(() => undefined);
    const party = partyOf(request);
    const limit = enrolment ? this.#enrolled : this.#guests;
    const points = POINTS[name] ?? 1;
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

/** A guest has as many keys as it likes. */
export function partyOf({ connection: { peer, channel } }: RpcRequest): string {
  return peer.enrolment ? channel.party : channel.address.host;
}
