/** What an endpoint can take in, shared among all who send to it. */
import { abortable } from '../../base/abort.js';
import { BufferPool } from '../../base/buffer-pool.js';
import { deferred } from '../../base/deferred.js';
import { MIB } from '../../base/limits.js';
import type { Pace } from './pace.js';

/** What the kernel charges a socket buffer for one full datagram. */
const DATAGRAM_COST_BYTES = 2304;
/** The rest of the socket buffer is left for control datagrams. */
const BUFFER_SHARE = 0.8;
/** About what a gigabit switch port queues. */
const MAX_CREDIT = 900;
const MIN_CREDIT = 2;

const CONTROL_BYTES = 16 * MIB;
/** A relayed pack and some shards, or a download's reading ahead. */
const POOLED_BYTES = 16 * MIB;

export interface Claim {
  bytes: number;
  /** One party gets a second claim only within half of the room, so that it cannot shut out the others. */
  party?: string;
  onGranted(): void;
}

/** Memory for large messages, granted in order of asking. One too large for it goes alone. */
export class Room {
  readonly #waiting = new Set<Claim>();
  readonly #granted = new Set<Claim>();
  readonly #heldBytes = new Map<string, number>();
  #usedBytes = 0;

  constructor(private readonly capacityBytes: number) {}

  claim(claim: Claim): void {
    this.#waiting.add(claim);
    this.#grant();
  }

  release(claim: Claim): void {
    this.#waiting.delete(claim);
    if (this.#granted.delete(claim)) this.#count(claim, -claim.bytes);
    this.#grant();
  }

  #count({ party }: Claim, bytes: number): void {
    this.#usedBytes += bytes;
    if (party === undefined) return;
    const heldBytes = (this.#heldBytes.get(party) ?? 0) + bytes;
    if (heldBytes > 0) this.#heldBytes.set(party, heldBytes);
    else this.#heldBytes.delete(party);
  }

  #grant(): void {
    const passedOver = new Set<string | undefined>();
    for (const claim of this.#waiting) {
      const heldBytes = claim.party === undefined ? 0 : (this.#heldBytes.get(claim.party) ?? 0);
      if (heldBytes > 0 && heldBytes + claim.bytes > this.capacityBytes / 2)
        passedOver.add(claim.party);
      if (passedOver.has(claim.party)) continue;

      if (this.#usedBytes > 0 && this.#usedBytes + claim.bytes > this.capacityBytes) return;
      this.#waiting.delete(claim);
      this.#granted.add(claim);
      this.#count(claim, claim.bytes);
      claim.onGranted();
    }
  }
}

export class Intake {
  /** Held until a message has been handled, so a slow disk slows its senders. */
  readonly bulk: Room;
  /** Held only until a message has arrived: its handler may be waiting for another one. */
  readonly control = new Room(CONTROL_BYTES);
  /** The inboxes that are in the middle of a message. */
  readonly receiving = new Set<unknown>();
  readonly #credit: number;

  constructor(
    receiveBufferBytes: number,
    bulkBytes: number,
    /** Of bulk data alone, so that a limit never holds up a heartbeat or the log. */
    readonly pace?: Pace,
    readonly pool = new BufferPool(POOLED_BYTES),
  ) {
    this.bulk = new Room(bulkBytes);
    this.#credit = Math.min(MAX_CREDIT, (receiveBufferBytes * BUFFER_SHARE) / DATAGRAM_COST_BYTES);
  }

  /** How many datagrams each sender may have on their way. */
  get creditEach(): number {
    return Math.max(MIN_CREDIT, Math.floor(this.#credit / Math.max(1, this.receiving.size)));
  }
}

/** Runs `work` once there is room for it. */
export async function withRoom<T>(
  room: Room,
  bytes: number,
  signal: AbortSignal,
  work: () => Promise<T>,
): Promise<T> {
  const granted = deferred();
  const claim = { bytes, onGranted: granted.resolve };
  room.claim(claim);
  try {
    await abortable(granted.promise, signal);
    return await work();
  } finally {
    room.release(claim);
  }
}
