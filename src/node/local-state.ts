/**
 * What a node remembers about itself across restarts, apart from the replicated state: its run, its availability, the
 * progress of its scrubs and its unreported incidents.
 *
 * `LocalState` owns the record, and stores it in `log.db`. A change shows in `current` at once, and is durable when its
 * promise resolves. A run is one start of the node, and must be durable before the node sends anything.
 */
import type { Clock } from '../base/clock.js';
import * as c from '../base/codec.js';
import { LanStoreError } from '../base/errors.js';
import { derive } from '../base/hash.js';
import type { Random } from '../base/random.js';
import { DAY_MS } from '../base/values/units.js';
import type { SpaceLimits } from '../persist/shards/shard-store.js';
import { type NodeRun, run } from '../protocol/records.js';
import { trustListCodec } from '../security/trust.js';

/** Availability is an exponential moving average with this time constant. */
const AVAILABILITY_WINDOW_MS = 14 * DAY_MS;
/** A new node is assumed to be on half of the time, in millionths. */
const INITIAL_AVAILABILITY = 500_000;
const MILLION = 1_000_000;
const MAX_INCIDENTS = 8;
/** A run's token is a hash of its location times this, plus a random number below this. */
const TOKENS_PER_LOCATION = 2 ** 32;

const stateCodec = c.versioned(
  "The node's notes",
  1,
  c.struct({
    run,
    /** Why the node may never run again, if the cluster has expelled it. */
    expulsion: c.optional(c.text(4096)),
    /** The newest epoch that the node has heard of. */
    epoch: c.uint,
    /** The last epoch that a recovery began on this node. */
    ownEpoch: c.optional(c.uint),
    /** The share of the time that the node has been on, in millionths, as of `seenMs`. */
    availability: c.uint,
    seenMs: c.uint,
    scrub: c.struct({ number: c.uint, found: c.uint }),
    routineScrub: c.struct({ afterPack: c.uint, finishedMs: c.uint }),
    /** The space limits as they were last given, so that a restart without the options lifts no limit. */
    capacityBytes: c.optional(c.uint),
    reserveBytes: c.optional(c.uint),
    /** The newest trust list that the node has fetched from a member. */
    trustList: c.optional(trustListCodec),
    /** When the node last had a leader, by its own clock. */
    ledAtMs: c.optional(c.uint),
    /**
     * Whether the release that ran last maintains the catalog's page checksums. An earlier release drops this field,
     * and leaves the checksums stale.
     */
    keepsChecksums: c.optional(c.bool),
    /** The creation time of `log.db`. A copy of the file has another. */
    logMadeMs: c.optional(c.uint),
    /**
     * What has diverged from the other members, and is to be set aside at the next start: only the catalog, or the
     * whole history, which includes the log.
     */
    diverged: c.optional(c.oneOf('catalog', 'history')),
    /** Damage, rollbacks and forks that no event reports yet. Each text follows the node's name in a sentence. */
    incidents: c.optional(c.list(c.text(1024), MAX_INCIDENTS)),
    /**
     * The node was elected although it may have lost state. The cluster may thus have gone back in time, and its
     * clients have not been told yet.
     */
    hasLedForgetful: c.optional(c.bool),
  }),
);
export type StoredLocalState = c.Infer<typeof stateCodec>;

export interface LocalStateStore {
  localState(): Buffer | undefined;
  saveLocalState(bytes: Buffer): void;
  sync(): Promise<void>;
}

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

  /** Starts a new run. The node must send nothing until this resolves. `location` names the machine and the folder. */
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

  /**
   * Raises the run number above those that this record may have lost and other members still know. The time of day is
   * high enough, since no node starts more often than once a millisecond.
   */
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

  /** Notes that the node has a leader now. The time is saved with the next change. */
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

  /** Brings the availability up to date. Time that the monotonic clock has not seen was spent off or asleep. */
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

/** A machine's availability, from 0 to 1, after it has been off for `offMs` and then on for `onMs`. */
export function nextAvailability(availability: number, offMs: number, onMs: number): number {
  return (
    1 -
    (1 - availability * Math.exp(-offMs / AVAILABILITY_WINDOW_MS)) *
      Math.exp(-onMs / AVAILABILITY_WINDOW_MS)
  );
}
