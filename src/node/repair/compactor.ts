import { sleep } from '../../base/clock.js';
import { present } from '../../base/errors.js';
import { MAX_RELOCATIONS, MIB } from '../../base/limits.js';
import { TINY_PACK_BYTES } from '../../catalog/schema.js';
import type { Relocation } from '../../catalog/types.js';
import type { Context } from '../context.js';
import type { RepairScheduler } from './repair-scheduler.js';

const PAGE_PACKS = 100;
const REST_FACTOR = 4;
/** Of one new pack. */
const MOST = { bytes: 8 * MIB, sources: 64, readBytes: 64 * MIB, extents: MAX_RELOCATIONS };
/** A pack is sparse if it uses less than this share, and so many tiny ones are worth merging. */
const ROUTINE = { share: 0.5, tinyPacks: 16 };
const THOROUGH = { share: 0.9, tinyPacks: 2 };

/** The live bytes of some packs, as they will lie in a new one. */
export interface Merger {
  sources: Buffer[];
  relocations: Relocation[];
  bytes: number;
  readBytes: number;
  extents: number;
  hasSparse: boolean;
}

/** On the leader: has the live bytes of sparse and tiny packs copied into full ones. It needs no key. */
export class Compactor {
  constructor(
    private readonly context: Context,
    private readonly repairScheduler: RepairScheduler,
  ) {}

  async run(isThorough: boolean): Promise<void> {
    const {
      catalog: { packs, contents },
      clock,
      presence,
      signal,
    } = this.context;
    const { share, tinyPacks } = isThorough ? THOROUGH : ROUTINE;
    let merger = emptyMerger();
    const finish = async (): Promise<void> => {
      if (merger.hasSparse || merger.sources.length >= tinyPacks)
        await this.repairScheduler.compact(merger, !isThorough);
      merger = emptyMerger();
    };
    const last = packs.highestNumber();
    for (
      let after = 0, page;
      (page = packs.loose(after, PAGE_PACKS).filter((number) => number <= last)).length > 0;
      after = present(page.at(-1))
    ) {
      for (const number of page) {
        const startMs = clock.nowMs();
        const [pack] = packs.facts(number, 1);
        if (pack?.number !== number || pack.isOpen) continue;
        if (
          pack.shards.filter(({ node, isInvalid }) => !isInvalid && presence.isUp(node)).length <
          pack.k
        )
          continue;
        const { ranges = [], extents = 0 } = contents.liveRanges(number, MOST.extents) ?? {};
        const liveBytes = ranges.reduce((sum, { start, end }) => sum + end - start, 0);
        const isSparse = liveBytes < share * pack.bytes;
        if (clock.nowMs() - startMs > 1)
          await sleep(clock, REST_FACTOR * (clock.nowMs() - startMs), signal);
        if (liveBytes === 0 || !(isSparse || pack.bytes < TINY_PACK_BYTES)) continue;
        const fits =
          merger.bytes + liveBytes <= MOST.bytes &&
          merger.sources.length < MOST.sources &&
          merger.readBytes + pack.bytes <= MOST.readBytes &&
          merger.extents + extents <= MOST.extents;
        if (!fits) await finish();
        merger.sources.push(pack.id);
        for (const range of ranges) {
          merger.relocations.push({ pack: pack.id, ...range, to: merger.bytes });
          merger.bytes += range.end - range.start;
        }
        merger.readBytes += pack.bytes;
        merger.extents += extents;
        merger.hasSparse ||= isSparse;
      }
      await sleep(clock, 1, signal);
    }
    await finish();
  }
}

function emptyMerger(): Merger {
  return { sources: [], relocations: [], bytes: 0, readBytes: 0, extents: 0, hasSparse: false };
}
