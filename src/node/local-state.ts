import type { Clock } from '../base/clock.js';
import * as c from '../base/codec.js';
import { LanStoreError } from '../base/errors.js';
import { derive } from '../base/hash.js';
import type { Random } from '../base/random.js';
import { DAY_MS } from '../base/values/units.js';
import type { SpaceLimits } from '../persist/shards/shard-store.js';
import { type NodeRun, run } from '../protocol/records.js';
import { trustListCodec } from '../security/trust.js';

/** Availability is an average over about this much of the past. */
const AVAILABILITY_WINDOW_MS = 14 * DAY_MS;
const INITIAL_AVAILABILITY = 500_000;
const MILLION = 1_000_000;
const MAX_INCIDENTS = 8;
/** A run's token is a number for its place times this, and a random number below it. */
const TOKENS_PER_LOCATION = 2 ** 32;

const stateCodec = c.versioned(
  "The node's notes",
  1,
  c.struct({
    run,
    /** Why it may never run again, if the cluster has said so. */
    expulsion: c.optional(c.text(4096)),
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
    trustList: c.optional(trustListCodec),
    /** When it last had a leader, by its own clock. */
    ledAtMs: c.optional(c.uint),
    /** The release that ran last keeps the catalog's checksums. An earlier one drops this field, and leaves them stale. */
    keepsChecksums: c.optional(c.bool),
    /** When the log's file was made. A copy of the file has another time. */
    logMadeMs: c.optional(c.uint),
    /** What differs from the other members', and is to be put aside at the next start: the catalog, or the log as well. */
    diverged: c.optional(c.oneOf('catalog', 'history')),
    /** What has happened to its log or catalog and is in no event yet, each to follow its name in a sentence. */
    incidents: c.optional(c.list(c.text(1024), MAX_INCIDENTS)),
    /** It was elected although it may have forgotten, so the cluster may have gone back, and has yet to tell its clients. */
    hasLedForgetful: c.optional(c.bool),
  }),
);
export type StoredLocalState = c.Infer<typeof stateCodec>;

export interface LocalStateStore {
  localState(): Buffer | undefined;
  saveLocalState(bytes: Buffer): void;
  sync(): Promise<void>;
}

/** What a node remembers of itself, apart from the replicated state. */
export class LocalState {
  current: StoredLocalState;
  #countedAtMs: number;

  constructor(
    private readonly store: LocalStateStore,
    private readonly clock: Clock,
  ) {
    const stored = store.localState();
    const nowMs = this.#wallMs();
    this.#countedAtMs = clock.nowMs();
    this.current = stored
      ? c.decode(stateCodec, stored)
      : {
          run: { number: 0, token: 0 },
          epoch: 0,
          availability: INITIAL_AVAILABILITY,
          seenMs: nowMs,
          scrub: { number: 0, found: 0 },
          routineScrub: { afterPack: 0, finishedMs: nowMs },
          keepsChecksums: true,
        };
  }

  /** Must be durable before the node says anything. `place` names the machine and the folder. */
  beginRun(random: Random, limits: SpaceLimits, location: string): Promise<void> {
    const { expulsion, run, capacityBytes, reserveBytes } = this.current;
    if (expulsion !== undefined) throw new LanStoreError('exists', expulsion);
    const locationNumber = derive('place of a run', Buffer.from(location)).readUInt32LE() >>> 12;
    return this.change({
      ...this.#countAvailability(),
      ledAtMs: this.current.ledAtMs ?? this.current.seenMs,
      run: {
        number: run.number + 1,
        token: locationNumber * TOKENS_PER_LOCATION + random.bytes(4).readUInt32LE(),
      },
      capacityBytes: limits.capacityBytes ?? capacityBytes,
      reserveBytes: limits.reserveBytes ?? reserveBytes,
    });
  }

  /** Other members may know of runs that these notes have lost. No node starts more often than once a millisecond. */
  skipForgottenRuns(): Promise<void> {
    const { number, token } = this.current.run;
    return this.change({ run: { number: Math.max(number, this.#wallMs()), token } });
  }

  get incidents(): string[] {
    return this.current.incidents ?? [];
  }

  recordIncident(incident: string, changes: Partial<StoredLocalState> = {}): Promise<void> {
    const incidents = [...new Set([...this.incidents, incident])].slice(0, MAX_INCIDENTS);
    return this.change({ ...changes, incidents });
  }

  /** It is saved with the next change. */
  seeLeader(): void {
    this.current.ledAtMs = this.#wallMs();
  }

  get leaderlessMs(): number {
    return this.#wallMs() - (this.current.ledAtMs ?? this.current.seenMs);
  }

  countUptime(): Promise<void> {
    return this.change(this.#countAvailability());
  }

  async change(changes: Partial<StoredLocalState>): Promise<void> {
    this.current = { ...this.current, ...changes };
    this.store.saveLocalState(c.encode(stateCodec, this.current));
    await this.store.sync();
  }

  /** Time of day that the monotonic clock did not see was spent off or asleep. */
  #countAvailability(): Pick<StoredLocalState, 'availability' | 'seenMs'> {
    const onMs = this.clock.nowMs() - this.#countedAtMs;
    const seenMs = this.#wallMs();
    this.#countedAtMs += onMs;
    const offMs = Math.max(0, seenMs - this.current.seenMs - onMs);
    return {
      availability: Math.round(
        MILLION * nextAvailability(this.current.availability / MILLION, offMs, onMs),
      ),
      seenMs,
    };
  }

  #wallMs(): number {
    return Math.max(0, Math.round(this.clock.wallMs()));
  }
}

/** Whether two runs were on one machine and in one folder, so that neither can be a clone beside the other. */
export function isSameLocation(one: NodeRun, other: NodeRun): boolean {
  return (
    Math.floor(one.token / TOKENS_PER_LOCATION) === Math.floor(other.token / TOKENS_PER_LOCATION)
  );
}

/** The share of the time that a machine is on, after it has been off and then on for so long. */
export function nextAvailability(availability: number, offMs: number, onMs: number): number {
  return (
    1 -
    (1 - availability * Math.exp(-offMs / AVAILABILITY_WINDOW_MS)) *
      Math.exp(-onMs / AVAILABILITY_WINDOW_MS)
  );
}
