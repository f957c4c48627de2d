/** Turns wanted ranges of files into reads of packs. */
import { CHUNK_BYTES, SEALED_CHUNK_BYTES, sealedBytes } from '../base/chunks.js';
import { LanStoreError, present } from '../base/errors.js';
import { KIB, MIB } from '../base/limits.js';
import { STRIPE_BYTES } from '../fec/layout.js';
import { PAGE_ITEMS } from '../protocol/calls.js';
import type { Extent } from '../protocol/records.js';
import { type LocatedPack, locatePacks } from './pack-reader.js';
import type { Session } from './session.js';

/** Spans start small, so that the first bytes come at once, and double up to the largest. */
const FIRST_SPAN_BYTES = 256 * KIB;
const LARGEST_SPAN_BYTES = 4 * MIB;

/** A range of a version that is not empty. `end` is exclusive. */
export interface Wanted {
  version: Buffer;
  start: number;
  end: number;
}

/** Whole chunks of one extent. */
export interface Slice<W extends Wanted> {
  wanted: W;
  extent: Extent;
}

/** Slices that lie close together in one pack, from its byte `start` to `end`. */
export interface Span<W extends Wanted> {
  located: LocatedPack;
  start: number;
  end: number;
  slices: Slice<W>[];
}

/** Looks a span's pack up again, for a new ticket and the nodes' present addresses. It may have a new id. */
export async function relocate(
  session: Session,
  { slices }: Span<Wanted>,
  signal: AbortSignal,
): Promise<LocatedPack> {
  const { wanted, extent } = present(slices[0]);
  const ranges = [{ version: wanted.version, start: extent.position, end: extent.position + 1 }];
  const answer = await session.link.lookup('findContent', { ranges }, signal);
  const [located] = locatePacks(answer).values();
  return present(located);
}

/** The spans of all that is wanted. One file's come in order and together; files may be reordered. */
export async function* spansOf<W extends Wanted>(
  session: Session,
  all: AsyncIterable<W> | Iterable<W>,
  signal: AbortSignal,
): AsyncGenerator<Span<W>> {
  let spanBytes = FIRST_SPAN_BYTES;
  let span: Span<W> | undefined;
  for await (const { wanted, extents, packs } of located(session, all, signal)) {
    for (const whole of extents) {
      const pack = present(packs.get(whole.pack.toString('hex')));
      const endChunk = Math.ceil(Math.min(whole.bytes, wanted.end - whole.position) / CHUNK_BYTES);
      let chunk = Math.floor(Math.max(0, wanted.start - whole.position) / CHUNK_BYTES);
      while (chunk < endChunk) {
        const extent = chunksOf(whole, chunk, Math.min(endChunk, chunk + spanBytes / CHUNK_BYTES));
        const end = extent.offset + sealedBytes(extent.bytes);
        const isNear =
          span?.located.pack.id.equals(whole.pack) &&
          extent.offset >= span.end &&
          extent.offset - span.end < STRIPE_BYTES;
        chunk += Math.ceil(extent.bytes / CHUNK_BYTES);
        if (span && !(isNear && end - span.start <= spanBytes)) {
          yield span;
          span = undefined;
          spanBytes = Math.min(LARGEST_SPAN_BYTES, 2 * spanBytes);
        }
        span ??= { located: pack, start: extent.offset, end, slices: [] };
        span.end = end;
        span.slices.push({ wanted, extent });
      }
    }
  }
  if (span) yield span;
}

function chunksOf(extent: Extent, first: number, end: number): Extent {
  return {
    ...extent,
    position: extent.position + first * CHUNK_BYTES,
    bytes: Math.min(extent.bytes, end * CHUNK_BYTES) - first * CHUNK_BYTES,
    offset: extent.offset + first * SEALED_CHUNK_BYTES,
    firstChunk: extent.firstChunk + first,
  };
}

interface Found<W> {
  wanted: W;
  extents: Extent[];
  packs: Map<string, LocatedPack>;
}

/** Asks for extents a page at a time, and sorts each page's files by where they lie. */
async function* located<W extends Wanted>(
  session: Session,
  all: AsyncIterable<W> | Iterable<W>,
  signal: AbortSignal,
): AsyncGenerator<Found<W>> {
  const queue: { wanted: W; start: number }[] = [];

  async function nextPage(): Promise<Found<W>[]> {
    const ranges = queue.map(({ wanted, start }) => ({
      version: wanted.version,
      start,
      end: wanted.end,
    }));
    const answer = await session.link.lookup('findContent', { ranges }, signal);
    const packs = locatePacks(answer);
    const [continued, whole, unfinished]: [Found<W>[], Found<W>[], Found<W>[]] = [[], [], []];
    answer.found.forEach((extents, at) => {
      const asked = present(queue[at]);
      const { wanted } = asked;
      const last = extents.at(-1);
      if (!last || last.position + last.bytes <= asked.start)
        throw new LanStoreError('corrupt', 'The catalog lacks a part of a file.');
      const isContinued = asked.start > wanted.start;
      asked.start = last.position + last.bytes;
      (asked.start < wanted.end ? unfinished : isContinued ? continued : whole).push({
        wanted,
        extents,
        packs,
      });
    });
    queue.splice(0, continued.length + whole.length);
    return [...continued, ...whole.sort(byPlaceInPacks), ...unfinished];
  }

  for await (const wanted of all) {
    queue.push({ wanted, start: wanted.start });
    while (queue.length >= PAGE_ITEMS) yield* await nextPage();
  }
  while (queue.length > 0) yield* await nextPage();
}

function byPlaceInPacks<W>(a: Found<W>, b: Found<W>): number {
  const [first, second] = [present(a.extents[0]), present(b.extents[0])];
  return first.pack.compare(second.pack) || first.offset - second.offset;
}
