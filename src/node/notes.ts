import { run } from '../protocol/records.js';
import type { Clock } from '../base/clock.js';
import * as c from '../base/codec.js';
import { LanStoreError } from '../base/errors.js';
import type { Random } from '../base/random.js';
import { DAY_MS } from '../base/units.js';
import type { SpaceLimits } from '../persist/shard-store.js';
import { bulletinCodec } from '../security/trust.js';

/** Availability is an average over about this much of the past. */
const MEMORY_MS = 14 * DAY_MS;
const FIRST_AVAILABILITY = 500_000;
const MILLION = 1_000_000;

const notesCodec = c.versioned(
  "The node's notes",
  1,
  c.struct({
    run,
    /** Why it may never run again, if the cluster has said so. */
    banishment: c.optional(c.text(4096)),
    /** The newest history that it has heard of. */
    epoch: c.uint,
    /** The last history that began on this node. */
    ownEpoch: c.optional(c.uint),
    /** In millionths, as of `seenMs`. */
    availability: c.uint,
    seenMs: c.uint,
    scrub: c.struct({ number: c.uint, found: c.uint }),
    routineScrub: c.struct({ afterPack: c.uint, finishedMs: c.uint }),
    /** As last given, so that a restart without the options lifts no limit. */
    capacityBytes: c.optional(c.uint),
    reserveBytes: c.optional(c.uint),
    /** The newest that another node has told it. */
    bulletin: c.optional(bulletinCodec),
    /** When it last had a leader, by its own clock. */
    ledAtMs: c.optional(c.uint),
  }),
);
export type Noted = c.Infer<typeof notesCodec>;

export interface Notebook {
  notes(): Buffer | undefined;
  saveNotes(notes: Buffer): void;
  sync(): Promise<void>;
}

/** What a node remembers of itself, apart from the replicated state. */
export class Notes {
  current: Noted;
  #countedAtMs: number;

  constructor(
    private readonly book: Notebook,
    private readonly clock: Clock,
  ) {
    const [stored, nowMs] = [book.notes(), this.#wallMs()];
    this.#countedAtMs = clock.nowMs();
    this.current = stored
      ? c.decode(notesCodec, stored)
      : {
          run: { number: 0, token: 0 },
          epoch: 0,
          availability: FIRST_AVAILABILITY,
          seenMs: nowMs,
          scrub: { number: 0, found: 0 },
          routineScrub: { afterPack: 0, finishedMs: nowMs },
        };
  }

  /** Must be durable before the node says anything. */
  beginRun(random: Random, limits: SpaceLimits): Promise<void> {
    const { banishment, run, capacityBytes, reserveBytes } = this.current;
    if (banishment !== undefined) throw new LanStoreError('exists', banishment);
    return this.change({
      ...this.#counted(),
      ledAtMs: this.current.ledAtMs ?? this.current.seenMs,
      run: { number: run.number + 1, token: random.bytes(6).readUIntLE(0, 6) },
      capacityBytes: limits.capacityBytes ?? capacityBytes,
      reserveBytes: limits.reserveBytes ?? reserveBytes,
    });
  }

  /** It is saved with the next change. */
  seeLeader(): void {
    this.current.ledAtMs = this.#wallMs();
  }

  get leaderlessMs(): number {
    return this.#wallMs() - (this.current.ledAtMs ?? this.current.seenMs);
  }

  countUptime(): Promise<void> {
    return this.change(this.#counted());
  }

  async change(changes: Partial<Noted>): Promise<void> {
    this.current = { ...this.current, ...changes };
    this.book.saveNotes(c.encode(notesCodec, this.current));
    await this.book.sync();
  }

  /** Time of day that the monotonic clock did not see was spent off or asleep. */
  #counted(): Pick<Noted, 'availability' | 'seenMs'> {
    const [onMs, seenMs] = [this.clock.nowMs() - this.#countedAtMs, this.#wallMs()];
    this.#countedAtMs += onMs;
    const offMs = Math.max(0, seenMs - this.current.seenMs - onMs);
    return {
      availability: Math.round(
        MILLION * averaged(this.current.availability / MILLION, offMs, onMs),
      ),
      seenMs,
    };
  }

  #wallMs(): number {
    return Math.max(0, Math.round(this.clock.wallMs()));
  }
}

/** The share of the time that a machine is on, after it has been off and then on for so long. */
export function averaged(availability: number, offMs: number, onMs: number): number {
  return 1 - (1 - availability * Math.exp(-offMs / MEMORY_MS)) * Math.exp(-onMs / MEMORY_MS);
}
