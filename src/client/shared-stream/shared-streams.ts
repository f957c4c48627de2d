/**
 * Joins downloads to shared streams. `SharedStreams` owns the streams of one client, one for each version, and
 * `SharingSource` is what a single download reads through.
 *
 * A stream stays open while a download uses it and for a short while after, and the number of open streams never
 * exceeds the budget. A download that gets no stream reads alone.
 */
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
import { MAX_RECEIVED_BYTES } from './received-stripes.js';
import type { SharedStreamParts } from './parts.js';
import { SharedStream } from './shared-stream.js';

/** A smaller file would be downloaded before its viewers had found each other. */
const MIN_FILE_BYTES = 4 * MIB;
/** A stream stays open this long after its last download, since a player drops one request and then makes the next. */
const LINGER_MS = 3000;
/** One client is in at most this many multicast groups, unless its memory pools set another limit. */
const MAX_SHARED_STREAMS = 32;
/** A download of many files stays in the streams of the last few. */
const MAX_STREAMS_PER_DOWNLOAD = 8;

interface JoinedStream {
  sharedStream: SharedStream;
  downloads: number;
  cancelLeaving?: Cancel;
}

export class SharedStreams {
  readonly parts: SharedStreamParts;
  readonly #joined = new Map<string, JoinedStream>();

  constructor(session: Session, reader: PackReader) {
    const { clock, endpoint } = session;
    const meter = new LinkMeter(clock, () => endpoint.receivedBytes - endpoint.streamBytes);
    const budget = session.shared?.streams ?? {
      usedBytes: 0,
      maxBytes: MAX_RECEIVED_BYTES,
      sharedStreams: 0,
      maxSharedStreams: MAX_SHARED_STREAMS,
    };
    this.parts = { session, reader, meter, budget };
    onAbort(session.signal, () => {
      for (const name of this.#joined.keys()) this.#close(name);
    });
  }

  /** Opens or joins the stream of a version, whose id is given in hex. Returns undefined if too many are in use. */
  enter(name: string): SharedStream | undefined {
    const { budget } = this.parts;
    if (!this.#joined.has(name) && budget.sharedStreams >= budget.maxSharedStreams) {
      const [lingering] = [...this.#joined].find(([, { downloads }]) => downloads === 0) ?? [];
      if (lingering === undefined) return undefined;
      this.#close(lingering);
    }
    if (!this.#joined.has(name)) budget.sharedStreams++;
    const joined = this.#joined.get(name) ?? {
      sharedStream: new SharedStream(this.parts, Buffer.from(name, 'hex')),
      downloads: 0,
    };
    this.#joined.set(name, joined);
    joined.cancelLeaving?.();
    joined.downloads++;
    return joined.sharedStream;
  }

  exit(name: string): void {
    const joined = this.#joined.get(name);
    if (joined && --joined.downloads === 0)
      joined.cancelLeaving = this.parts.session.clock.after(LINGER_MS, () => this.#close(name));
  }

  #close(name: string): void {
    const { sharedStream, cancelLeaving } = present(this.#joined.get(name));
    cancelLeaving?.();
    sharedStream.close();
    this.#joined.delete(name);
    this.parts.budget.sharedStreams--;
  }
}

/** Reads one download's stripes from a shared stream where it can, and otherwise from the inner source. */
export class SharingSource implements StripeSource {
  readonly #entered = new Map<string, SharedStream>();
  #first: SharedStream | undefined;
  #spanCount = 0;
  /**
   * Resolves when the spans that are fetched alone have arrived. Those are the first, which must not wait for the
   * group, and the second if the link has yet to be measured. Later spans wait for them.
   */
  #firstFetches: Promise<unknown> = Promise.resolve();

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
    if (this.#spanCount++ === 0) return this.#holdOthersFor(alone());
    if (this.#spanCount === 2 && meter.bytesPerSecond === 0)
      return this.#holdOthersFor(this.#firstFetches.then(() => meter.time(alone)));
    const position = Math.max(0, slice.start - (slice.offset - stripes[0] * STRIPE_BYTES));
    const isFirst = sharedStream === this.#first;
    return this.#firstFetches.then(() =>
      sharedStream.read({ located, stripes, output, position, isFirst, signal }),
    );
  };

  close(): void {
    for (const name of this.#entered.keys()) this.sharedStreams.exit(name);
    this.#entered.clear();
  }

  #holdOthersFor(work: Promise<void>): Promise<void> {
    this.#firstFetches = work.catch(() => undefined);
    return work;
  }

  #enter(name: string): SharedStream | undefined {
    const sharedStream = this.#entered.get(name) ?? this.sharedStreams.enter(name);
    if (!sharedStream) return undefined;
    const [oldest] = this.#entered.set(name, sharedStream).keys();
    if (oldest !== undefined && this.#entered.size > MAX_STREAMS_PER_DOWNLOAD) {
      this.#entered.delete(oldest);
      this.sharedStreams.exit(oldest);
    }
    return sharedStream;
  }
}
