/** Turns wanted ranges of files into reads of packs. */
import { CHUNK_BYTES, SEALED_CHUNK_BYTES, sealedBytes } from '../../base/chunks.js';
import { LanStoreError, present } from '../../base/errors.js';
import { KIB, MIB } from '../../base/limits.js';
import { STRIPE_BYTES } from '../../fec/layout.js';
import { PAGE_ITEMS } from '../../protocol/calls/declare.js';
import type { RequestOf, ResponseOf } from '../../protocol/calls.js';
import type { Extent } from '../../protocol/records.js';
import type { VersionRange } from '../backend/content.js';
import { type LocatedPack, locatePacks } from './pack-reader.js';

/** Spans start small, so that the first bytes come at once, and double up to the largest. */
const FIRST_SPAN_BYTES = 256 * KIB;
const MAX_SPAN_BYTES = 4 * MIB;

/** Bytes `start` to `end` of a file, with the whole chunks of one extent that hold them. */
export interface FileSlice<W extends VersionRange> {
  wanted: W;
  start: number;
  end: number;
  extent: Extent;
  firstChunk: number;
  /** Where those chunks begin in the pack. */
  offset: number;
  /** The size of those chunks before sealing. */
  bytes: number;
}

/** Slices that lie close together in one pack, from its byte `start` to `end`. */
export interface PackSpan<W extends VersionRange> {
  located: LocatedPack;
  start: number;
  end: number;
  slices: FileSlice<W>[];
}

/** A wanted range that cannot be read: it lacks machines, or garbage collection has removed its version. */
export interface SkippedRange<W extends VersionRange> {
  skipped: W;
  error: LanStoreError;
}

export type AskedRange = RequestOf<'findContent'>['ranges'][number];

export interface ContentPage extends ResponseOf<'findContent'> {
  stale: boolean;
  /** Why ranges cannot be read, by their indexes. */
  refusals?: Map<number, LanStoreError>;
}

/** A `VersionLease`, or a `ReadCheck` around one. */
export interface ContentFinder {
  find(ranges: AskedRange[]): Promise<ContentPage>;
}

/**
 * Yields the spans of all that is wanted. The spans of one file come together and in order, but files may be reordered.
 * `limitBytes` bounds the next span.
 */
export async function* spansOf<W extends VersionRange>(
  finder: ContentFinder,
  all: AsyncIterable<W> | Iterable<W>,
  limitBytes = (): number => Infinity,
): AsyncGenerator<PackSpan<W> | SkippedRange<W>> {
  let spanBytes = 0;
  let span: PackSpan<W> | undefined;
  for await (const { wanted, extents, packs, refusal } of locateRanges(finder, all)) {
    // After a seek, someone is waiting for the first byte, so the first span is a single chunk.
    spanBytes ||= wanted.start > 0 ? CHUNK_BYTES : FIRST_SPAN_BYTES;
    if (extents.length === 0) {
      if (span) yield span;
      span = undefined;
      yield {
        skipped: wanted,
        error: refusal ?? new LanStoreError('not-found', 'That version has just been collected.'),
      };
    }
    for (const extent of extents) {
      const pack = present(packs.get(extent.pack.toString('hex')));
      const end = Math.min(wanted.end, extent.position + extent.bytes);
      for (let start = Math.max(wanted.start, extent.position); start < end;) {
        const limitChunks = Math.max(1, Math.floor(limitBytes() / CHUNK_BYTES));
        spanBytes = Math.min(spanBytes, limitChunks * CHUNK_BYTES);
        const slice = sliceOf(wanted, extent, start, end, spanBytes);
        const sliceEnd = slice.offset + sealedBytes(slice.bytes);
        const isNear =
          span?.located.pack.id.equals(extent.pack) &&
          slice.offset >= span.end &&
          slice.offset - span.end < STRIPE_BYTES;
        start = slice.end;
        if (span && !(isNear && sliceEnd - span.start <= spanBytes)) {
          yield span;
          span = undefined;
          spanBytes = Math.min(MAX_SPAN_BYTES, 2 * spanBytes);
        }
        span ??= { located: pack, start: slice.offset, end: sliceEnd, slices: [] };
        span.end = sliceEnd;
        span.slices.push(slice);
      }
    }
  }
  if (span) yield span;
}

function sliceOf<W extends VersionRange>(
  wanted: W,
  extent: Extent,
  start: number,
  end: number,
  maxBytes: number,
): FileSlice<W> {
  const origin = extent.position - extent.lead;
  const firstChunk = Math.floor((start - origin) / CHUNK_BYTES);
  const endChunk = Math.min(
    Math.ceil((end - origin) / CHUNK_BYTES),
    firstChunk + maxBytes / CHUNK_BYTES,
  );
  return {
    wanted,
    extent,
    firstChunk,
    start,
    end: Math.min(end, origin + endChunk * CHUNK_BYTES),
    offset: extent.offset + firstChunk * SEALED_CHUNK_BYTES,
    bytes:
      Math.min(extent.lead + extent.bytes + extent.trail, endChunk * CHUNK_BYTES) -
      firstChunk * CHUNK_BYTES,
  };
}

interface LocatedRange<W> {
  wanted: W;
  extents: Extent[];
  packs: Map<string, LocatedPack>;
  /** A range that is refused has no extents. */
  refusal: LanStoreError | undefined;
}

/** Asks for extents a page at a time, and sorts each page's files by their places in the packs. */
async function* locateRanges<W extends VersionRange>(
  finder: ContentFinder,
  all: AsyncIterable<W> | Iterable<W>,
): AsyncGenerator<LocatedRange<W>> {
  const queue: { wanted: W; start: number }[] = [];

  async function nextPage(): Promise<LocatedRange<W>[]> {
    const answer = await finder.find(
      queue.map(({ wanted, start }) => {
        const { version, end, proof, neededEnd = end } = wanted;
        // A range is judged once, with its first page.
        return {
          version,
          start,
          end,
          proof,
          neededEnd: start === wanted.start ? neededEnd : undefined,
        };
      }),
    );
    const packs = locatePacks(answer);
    const first: LocatedRange<W>[] = [];
    const whole: LocatedRange<W>[] = [];
    const unfinished: LocatedRange<W>[] = [];
    answer.found.forEach((all, at) => {
      const refusal = answer.refusals?.get(at);
      const extents = refusal ? [] : all;
      const asked = present(queue[at]);
      const { wanted } = asked;
      const last = extents.at(-1);
      if (last && last.position + last.bytes <= asked.start)
        throw new LanStoreError('corrupt', 'The catalog lacks a part of a file.');
      const isContinued = asked.start > wanted.start;
      asked.start = last ? last.position + last.bytes : wanted.end;
      (asked.start < wanted.end ? unfinished : isContinued || !last ? first : whole).push({
        wanted,
        extents,
        packs,
        refusal,
      });
    });
    queue.splice(0, first.length + whole.length);
    return [...first, ...whole.sort(byPlaceInPacks), ...unfinished];
  }

  for await (const wanted of all) {
    queue.push({ wanted, start: wanted.start });
    while (queue.length >= PAGE_ITEMS) yield* await nextPage();
  }
  while (queue.length > 0) yield* await nextPage();
}

function byPlaceInPacks<W>(a: LocatedRange<W>, b: LocatedRange<W>): number {
  const first = present(a.extents[0]);
  const second = present(b.extents[0]);
  return first.pack.compare(second.pack) || first.offset - second.offset;
}
