/**
 * One client's part in the shared stream of one version. The viewers of a version meet in a multicast group. The one in
 * front, the sender, fetches from the nodes as usual and multicasts the ciphertext.
 *
 * `SharedStreams` owns the instance, and all of the client's downloads of that version use it. Nothing is acknowledged
 * or sent again, so no viewer can hold up another: each fetches from the nodes what it has missed.
 */
import { abortable, onAbort, Scope } from '../../base/abort.js';
import { every, sleep } from '../../base/clock.js';
import { deferred } from '../../base/deferred.js';
import { present } from '../../base/errors.js';
import { derive } from '../../base/hash.js';
import { MIB } from '../../base/limits.js';
import { STRIPE_BYTES } from '../../fec/layout.js';
import { ByteSemaphore, withBytes } from '../../base/byte-semaphore.js';
import type { Group } from '../../mcast/network.js';
import {
  type Beacon,
  decodeStream,
  encodeBeacon,
  type StripePart,
} from '../../mcast/stream-datagram.js';
import type { LocatedPack } from '../read/pack-reader.js';
import { Viewers } from './viewers.js';
import { GapFiller } from './gap-filler.js';
import type { SharedStreamParts, StripeRun } from './parts.js';
import { MAX_RECEIVED_BYTES, ReceivedStripes, packTagOf } from './received-stripes.js';
import { type OutgoingStripe, StreamSender } from './stream-sender.js';

/**
 * With other viewers present, a read is split into runs of about this many stripes, of which a few are read at once. A
 * change of sender then takes effect soon.
 */
const RUN_STRIPES = 16;
const RUNS_AT_ONCE = 3;
/** A viewer announces its position this often. */
const BEACON_MS = 250;
/** The other viewers get this long to answer a beacon. */
const ANSWER_MS = 12;
/** A newcomer waits this long for a sender to go back and repeat the start of the file. */
const REWIND_MS = 250;
/** A sender goes back for a newcomer only while it is within this many bytes of the file's start. */
const REWINDABLE_BYTES = 8 * MIB;
/** A waiting run looks again this often, since a sender's silence raises no event. */
const POLL_MS = 25;
/**
 * A viewer that loses or cannot buffer more than `MAX_WASTE` of this many parts gains nothing from the stream, which
 * only fills its link. It leaves the group for `REJOIN_MS`.
 */
const LOSS_WINDOW_PARTS = 3000;
const MAX_WASTE = 0.35;
const REJOIN_MS = 30_000;

export class SharedStream {
  readonly #key: Buffer;
  /** This viewer's random id in the group. */
  readonly #member: number;
  readonly #viewers: Viewers;
  readonly #received: ReceivedStripes;
  readonly #gapFiller: GapFiller;
  readonly #sender: StreamSender;
  readonly #runSlots = new ByteSemaphore(RUNS_AT_ONCE);
  readonly #lifetime = new Scope();
  /** The runs that downloads are waiting for. */
  readonly #runs = new Set<StripeRun>();
  /** The runs that this viewer is fetching from the nodes, to pass them on. */
  readonly #fetching = new Set<StripeRun>();
  #group: Group | undefined;
  /** Resolves once the others have had time to answer this viewer's joining, or its claim to be the sender. */
  #answered: Promise<unknown>;
  #changed = deferred();
  /** This viewer's term as a sender, or 0 if it is not one. */
  #term = 0;
  /** The position in the file at which the last run ended. */
  #reached: number | undefined;
  #readyAtMs = Infinity;
  /** The stripes that are kept for newcomers. It is undefined once the sender is too far on to go back. */
  #rewindable: OutgoingStripe[] | undefined = [];
  #lastPack: LocatedPack | undefined;
  #partCounts = { heard: 0, wasted: 0 };

  constructor(
    private readonly parts: SharedStreamParts,
    version: Buffer,
  ) {
    const { session, meter, budget } = parts;
    const { clock, random, pool } = session;
    this.#key = derive('screening key', version);
    this.#member = random.bytes(4).readUInt32LE(0);
    this.#viewers = new Viewers(clock, meter);
    this.#received = new ReceivedStripes(pool, budget);
    this.#gapFiller = new GapFiller(parts, this.#received, this.#lifetime.signal);
    this.#sender = new StreamSender(clock, {
      member: this.#member,
      meter,
      send: (batch, datagramBytes) => this.#group?.send(batch, datagramBytes) ?? 'sent',
      pingNode: () => this.#pingNode(),
      onIdle: () => this.#fetching.size === 0 && this.#beacon(),
    });
    this.#answered = this.#join();
    onAbort(
      this.#lifetime.signal,
      every(clock, BEACON_MS, () => this.#beacon()),
    );
  }

  async read(whole: StripeRun): Promise<void> {
    const runs = split(whole);
    for (const run of runs) this.#runs.add(run);
    try {
      if (this.#readyAtMs === Infinity) {
        this.#readyAtMs = this.parts.session.clock.nowMs();
        this.#beacon();
      }
      await abortable(this.#answered, whole.signal);
      if (this.#viewers.isEmpty) {
        await this.#fetchAndPassOn(whole);
        return;
      }
      const reads = runs.map((run) =>
        withBytes(this.#runSlots, 1, run.signal, () => this.#readAmongOthers(run)).finally(() =>
          this.#finish(run),
        ),
      );
      // Nothing may still be writing to the output when the caller learns of a failure.
      await Promise.allSettled(reads);
      await Promise.all(reads);
    } finally {
      for (const run of runs) this.#finish(run);
    }
  }

  close(): void {
    this.#lifetime.end();
    this.#leave();
  }

  /** Waits for a sender that is about to send the run, or becomes the sender if there is none. Then fills the gaps. */
  async #readAmongOthers(run: StripeRun): Promise<void> {
    const { clock } = this.parts.session;
    const viewers = this.#viewers;
    const { position } = run;
    const end = endOf(run);
    while (!this.#gapFiller.hasAll(run)) {
      for (let answered; answered !== this.#answered;)
        await abortable((answered = this.#answered), run.signal);
      const mayRewind =
        position < REWINDABLE_BYTES &&
        clock.nowMs() - this.#readyAtMs < REWIND_MS &&
        viewers.hasJustPassed(position);
      if (this.#term === 0 && (mayRewind || viewers.willSend(position, end)))
        await this.#awaitChange();
      else if (
        this.#gapFiller.hasSome(run) ||
        (this.#term === 0 && viewers.hasJustPassed(position))
      )
        break;
      else if (this.#term > 0 || !this.#group) return this.#fetchAndPassOn(run);
      else {
        this.#term = viewers.highestTerm + 1;
        this.#beacon();
        this.#answered = this.#awaitAnswers();
      }
    }
    await this.#gapFiller.complete(run);
  }

  async #fetchAndPassOn(run: StripeRun): Promise<void> {
    const { reader, meter } = this.parts;
    const { located, stripes, output, signal } = run;
    const wasIdle = this.#fetching.size === 0 && this.#sender.nextPosition === undefined;
    this.#term ||= 1;
    this.#lastPack = located;
    this.#fetching.add(run);
    if (wasIdle && !this.#viewers.isEmpty) this.#beacon();
    try {
      await meter.time(() => reader.read(located, stripes, output, signal));
      // Runs are sent in file order, so that a viewer can tell what it has missed.
      while (
        !this.#viewers.isEmpty &&
        !signal.aborted &&
        [...this.#fetching].some(
          ({ position }) => position < run.position && run.position - position < REWINDABLE_BYTES,
        )
      )
        await this.#awaitChange();
    } finally {
      this.#fetching.delete(run);
      this.#notifyChange();
    }
    const pack = packTagOf(located.pack.id);
    const sending: Promise<void>[] = [];
    for (let stripe = stripes[0]; stripe < stripes[1] && this.#group; stripe++) {
      const at = (stripe - stripes[0]) * STRIPE_BYTES;
      const position = run.position + at;
      if (position >= 2 * REWINDABLE_BYTES) this.#rewindable = undefined;
      const isWanted = this.#term > 0 && this.#viewers.wants(position);
      const isKept =
        (run.isFirst || !this.#viewers.isEmpty) &&
        this.#rewindable &&
        this.#rewindable.length * STRIPE_BYTES < 2 * REWINDABLE_BYTES;
      if (!isWanted && !isKept) continue;
      // The bytes are copied, since the download decrypts its chunks in place.
      const outgoing = {
        pack,
        stripe,
        position,
        bytes: Buffer.from(output.subarray(at, at + located.layout.stripeBytes(stripe))),
      };
      if (isKept) this.#rewindable?.push(outgoing);
      if (isWanted) sending.push(this.#sender.add(outgoing));
    }
    await abortable(Promise.all(sending), signal);
  }

  #finish(run: StripeRun): void {
    if (!this.#runs.delete(run)) return;
    this.#reached = endOf(run);
    const need = this.#need ?? 0;
    this.#received.keepOnly(need - 4 * STRIPE_BYTES, need + MAX_RECEIVED_BYTES);
  }

  /** The position from which this viewer needs bytes, or undefined before its first read. */
  get #need(): number | undefined {
    return this.#runs.size > 0
      ? Math.min(...[...this.#runs].map(({ position }) => position))
      : this.#reached;
  }

  /** The position that this viewer would send next. */
  get #next(): number {
    return (
      this.#sender.nextPosition ??
      (this.#fetching.size > 0
        ? Math.min(...[...this.#fetching].map(({ position }) => position))
        : (this.#need ?? 0))
    );
  }

  #beacon(isLeaving = false): void {
    const isBusy = this.#runs.size > 0 || this.#sender.nextPosition !== undefined;
    const sender =
      this.#term > 0 && !isLeaving ? { term: this.#term, next: this.#next, isBusy } : undefined;
    const datagram = encodeBeacon(
      {
        member: this.#member,
        need: isLeaving ? undefined : this.#need,
        rate: this.parts.meter.bytesPerSecond,
        sender,
      },
      this.#key,
    );
    this.#group?.send(datagram, datagram.length);
  }

  #onBeacon(beacon: Beacon): void {
    const earlier = this.#viewers.hear(beacon);
    if (
      this.#term > 0 &&
      this.#viewers.outranks({ member: this.#member, term: this.#term, next: this.#next })
    ) {
      this.#term = 0;
      this.#sender.clear();
      // The winning sender goes back only for a newcomer, and this beacon makes this viewer count as one.
      this.#beacon();
    }
    const isNew =
      beacon.need !== undefined &&
      (earlier?.need === undefined || (earlier.sender !== undefined && !beacon.sender));
    if (isNew && this.#term > 0 && this.#next < REWINDABLE_BYTES)
      for (const stripe of this.#rewindable ?? [])
        if (stripe.position + STRIPE_BYTES > present(beacon.need)) void this.#sender.add(stripe);
    if (!earlier || (isNew && this.#term > 0)) this.#beacon();
    this.#notifyChange();
  }

  #onPart(part: StripePart): void {
    const lost = this.#viewers.hearPart(part);
    if (lost === undefined) return;
    const need = this.#need ?? 0;
    const isPast = part.position < need - 4 * STRIPE_BYTES;
    const isKept =
      isPast || (part.position < need + MAX_RECEIVED_BYTES && this.#received.add(part));
    this.#partCounts.heard += 1 + lost;
    this.#partCounts.wasted += lost + Number(!isKept);
    if (part.part === 0) this.#notifyChange();
    if (this.#partCounts.heard < LOSS_WINDOW_PARTS) return;
    const isWasteful = this.#partCounts.wasted > MAX_WASTE * this.#partCounts.heard;
    this.#partCounts = { heard: 0, wasted: 0 };
    if (!isWasteful) return;
    this.#leave();
    sleep(this.parts.session.clock, REJOIN_MS, this.#lifetime.signal).then(
      () => (this.#answered = this.#join()),
      () => undefined,
    );
  }

  async #join(): Promise<void> {
    const listener = {
      onBeacon: (beacon: Beacon) => this.#onBeacon(beacon),
      onPart: (part: StripePart) => this.#onPart(part),
    };
    const number = derive('screening group', this.#key).readUInt16LE(0);
    const { endpoint } = this.parts.session;
    this.#group = await endpoint.network.joinGroup(number, (datagrams) => {
      endpoint.receivedBytes += datagrams.length;
      endpoint.streamBytes += datagrams.length;
      if (this.#group) decodeStream(datagrams, this.#key, this.#member, listener);
      return 'spent';
    });
    if (this.#lifetime.signal.aborted) {
      this.#leave();
      return;
    }
    this.#beacon();
    await this.#awaitAnswers();
  }

  #leave(): void {
    this.#beacon(true);
    this.#group?.leave();
    this.#group = undefined;
    this.#term = 0;
    this.#rewindable = undefined;
    this.#sender.clear();
    this.#viewers.forget();
    if (this.#lifetime.signal.aborted) this.#received.keepOnly(0, 0);
    this.#notifyChange();
  }

  /**
   * Timers run before input, so a process that was stalled needs one more turn of the event loop to see the answers.
   */
  async #awaitAnswers(): Promise<void> {
    const { clock } = this.parts.session;
    await sleep(clock, ANSWER_MS);
    await new Promise<void>((resolve) => clock.soon(resolve));
  }

  async #awaitChange(): Promise<void> {
    const { clock } = this.parts.session;
    const cancel = clock.after(POLL_MS, () => clock.soon(() => this.#notifyChange()));
    await this.#changed.promise;
    cancel();
  }

  #notifyChange(): void {
    this.#changed.resolve();
    this.#changed = deferred();
  }

  #pingNode(): Promise<unknown> {
    const { link, random } = this.parts.session;
    const holders = [...(this.#lastPack?.holders.values() ?? [])].filter(({ isUp }) => isUp);
    const holder = holders[Math.floor(random.fraction() * holders.length)];
    return holder
      ? link.askHolder(holder, 'ping', {}, { signal: this.#lifetime.signal })
      : Promise.resolve();
  }
}

function endOf({ position, stripes: [first, end] }: StripeRun): number {
  return position + (end - first) * STRIPE_BYTES;
}

function split(whole: StripeRun): StripeRun[] {
  const [first, end] = whole.stripes;
  const length = Math.max(1, Math.round((end - first) / RUN_STRIPES));
  const step = Math.ceil((end - first) / length);
  return Array.from({ length }, (_, count) => {
    const start = first + count * step;
    const at = count * step * STRIPE_BYTES;
    return {
      ...whole,
      stripes: [start, Math.min(end, start + step)],
      output: whole.output.subarray(at),
      position: whole.position + at,
    };
  });
}
