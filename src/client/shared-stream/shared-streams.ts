import { onAbort } from '../../base/abort.js';
import type { Cancel } from '../../base/clock.js';
import { present } from '../../base/errors.js';
import { MIB } from '../../base/limits.js';
import { STRIPE_BYTES } from '../../fec/layout.js';
import { STREAM_MTU } from '../../mcast/stream-datagram.js';
import type { StripeSource } from '../read/download.js';
import { PackReader } from '../read/pack-reader.js';
import { Session } from '../cluster/session.js';
import { LinkMeter } from './link-meter.js';
import { MAX_OVERHEARD_BYTES } from './received-stripes.js';
import type { SharedStreamParts } from './parts.js';
import { SharedStream } from './shared-stream.js';

/** A smaller file is over before its viewers have met. */
const MIN_FILE_BYTES = 4 * MIB;
/** A player drops one request and makes the next. */
const LINGER_MS = 3000;
const MAX_SHARED_STREAMS = 32;
/** A download that goes from file to file stays with the last few. */
const MAX_EACH = 8;

interface Attended {
  sharedStream: SharedStream;
  downloads: number;
  cancelLeaving?: Cancel | undefined;
}

/** The screenings that one client attends. */
export class SharedStreams {
  readonly parts: SharedStreamParts;
  readonly #attended = new Map<string, Attended>();

  constructor(session: Session, reader: PackReader) {
    const { clock, endpoint } = session;
    const meter = new LinkMeter(clock, () => endpoint.receivedBytes - endpoint.streamBytes);
    const room = session.shared?.streams ?? {
      usedBytes: 0,
      maxBytes: MAX_OVERHEARD_BYTES,
      sharedStreams: 0,
      maxSharedStreams: MAX_SHARED_STREAMS,
    };
    this.parts = { session, reader, meter, room };
    onAbort(session.signal, () => {
      for (const name of this.#attended.keys()) this.#close(name);
    });
  }

  /** Undefined if it attends too many. */
  enter(name: string): SharedStream | undefined {
    const { room } = this.parts;
    if (!this.#attended.has(name) && room.sharedStreams >= room.maxSharedStreams) {
      const [lingering] = [...this.#attended].find(([, { downloads }]) => downloads === 0) ?? [];
      if (lingering === undefined) return undefined;
      this.#close(lingering);
    }
    if (!this.#attended.has(name)) room.sharedStreams++;
    const attended = this.#attended.get(name) ?? {
      sharedStream: new SharedStream(this.parts, Buffer.from(name, 'hex')),
      downloads: 0,
    };
    this.#attended.set(name, attended);
    attended.cancelLeaving?.();
    attended.downloads++;
    return attended.sharedStream;
  }

  exit(name: string): void {
    const attended = this.#attended.get(name);
    if (attended && --attended.downloads === 0)
      attended.cancelLeaving = this.parts.session.clock.after(LINGER_MS, () => this.#close(name));
  }

  #close(name: string): void {
    const { sharedStream, cancelLeaving } = present(this.#attended.get(name));
    cancelLeaving?.();
    sharedStream.close();
    this.#attended.delete(name);
    this.parts.room.sharedStreams--;
  }
}

/** One download's way to its stripes: with others where it can, and otherwise alone. */
export class SharingSource implements StripeSource {
  readonly #entered = new Map<string, SharedStream>();
  #first: SharedStream | undefined;
  #spanCount = 0;
  /** Its first spans are fetched alone: one at once, and, the first time, one to measure the link by. */
  #opening: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly inner: StripeSource,
    private readonly sharedStreams: SharedStreams,
  ) {}

  read: StripeSource['read'] = (span, stripes, output, signal) => {
    const { located, slices } = span;
    const { meter, session } = this.sharedStreams.parts;
    const slice = slices.reduce((a, b) => (b.bytes > a.bytes ? b : a));
    const isShared =
      (slice.wanted.file?.entry.size ?? 0) >= MIN_FILE_BYTES &&
      session.endpoint.network.mtu >= STREAM_MTU &&
      !signal.aborted;
    const sharedStream = isShared ? this.#enter(slice.wanted.version.toString('hex')) : undefined;
    const alone = (): Promise<void> => this.inner.read(span, stripes, output, signal);
    if (!sharedStream) return alone();
    this.#first ??= sharedStream;
    if (this.#spanCount++ === 0) return this.#open(alone());
    if (this.#spanCount === 2 && meter.bytesPerSecond === 0)
      return this.#open(this.#opening.then(() => meter.time(alone)));
    const position = Math.max(0, slice.start - (slice.offset - stripes[0] * STRIPE_BYTES));
    const isFirst = sharedStream === this.#first;
    return this.#opening.then(() =>
      sharedStream.read({ located, stripes, output, position, isFirst, signal }),
    );
  };

  close(): void {
    for (const name of this.#entered.keys()) this.sharedStreams.exit(name);
    this.#entered.clear();
  }

  #open(work: Promise<void>): Promise<void> {
    this.#opening = work.catch(() => undefined);
    return work;
  }

  #enter(name: string): SharedStream | undefined {
    const sharedStream = this.#entered.get(name) ?? this.sharedStreams.enter(name);
    if (!sharedStream) return undefined;
    const [oldest] = this.#entered.set(name, sharedStream).keys();
    if (oldest !== undefined && this.#entered.size > MAX_EACH) {
      this.#entered.delete(oldest);
      this.sharedStreams.exit(oldest);
    }
    return sharedStream;
  }
}
