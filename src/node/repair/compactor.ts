/**
 * Chooses the sparse and tiny packs whose live bytes are worth copying into full ones. It runs on the leader as part of
 * catalog-gc.ts. The repair scheduler has the bytes copied as ciphertext, so no key is needed.
 */
import { sleep } from '../../base/clock.js';
import { present } from '../../base/errors.js';
import { MAX_RELOCATIONS, MIB } from '../../base/limits.js';
import { TINY_PACK_BYTES } from '../../catalog/schema.js';
import type { Job } from '../worker.js';
import type { ScanParts } from './health-scan.js';
import { CompactionPlan, type RepairScheduler } from './repair-scheduler.js';

const PAGE_PACKS = 100;
const PACING = { factor: 4 };
/** Limits for one new pack: its size, the packs that it is made from, their total size, and the extents that move. */
const PACK_LIMITS = { bytes: 8 * MIB, sources: 64, readBytes: 64 * MIB, extents: MAX_RELOCATIONS };
/**
 * A pack is sparse if less than `share` of it is live. Tiny packs alone are merged once there are `tinyPacks` of them.
 */
const ROUTINE = { share: 0.5, tinyPacks: 16 };
const THOROUGH = { share: 0.9, tinyPacks: 2 };

export interface CompactorParts extends ScanParts {
  repairScheduler: RepairScheduler;
}

export async function compactPacks(
  parts: CompactorParts,
  job: Job,
  isThorough: boolean,
): Promise<void> {
  const { clock, presence, repairScheduler, signal } = parts;
  const { packs, contents } = parts.catalog;
  const { share, tinyPacks } = isThorough ? THOROUGH : ROUTINE;
  let plan = new CompactionPlan();
  const finish = async (): Promise<void> => {
    if (plan.hasSparse || plan.sources.length >= tinyPacks)
      await repairScheduler.compact(plan, !isThorough);
    plan = new CompactionPlan();
  };
  const last = packs.highestNumber();
  for (
    let after = 0, page;
    (page = packs.compactionCandidates(after, PAGE_PACKS).filter((number) => number <= last))
      .length > 0;
    after = present(page.at(-1))
  ) {
    for (const number of page) {
      const startMs = clock.nowMs();
      const [pack] = packs.facts(number, 1);
      if (pack?.number !== number || pack.isOpen) continue;
      const usable = pack.shards.filter(({ node, isInvalid }) => !isInvalid && presence.isUp(node));
      if (usable.length < pack.k) continue;
      const { ranges = [], extents = 0 } = contents.liveRanges(number, PACK_LIMITS.extents) ?? {};
      const liveBytes = ranges.reduce((sum, { start, end }) => sum + end - start, 0);
      const isSparse = liveBytes < share * pack.bytes;
      const workMs = clock.nowMs() - startMs;
      if (workMs > 1) await job.rest(workMs, PACING);
      if (liveBytes === 0 || !(isSparse || pack.bytes < TINY_PACK_BYTES)) continue;
      const fits =
        plan.bytes + liveBytes <= PACK_LIMITS.bytes &&
        plan.sources.length < PACK_LIMITS.sources &&
        plan.readBytes + pack.bytes <= PACK_LIMITS.readBytes &&
        plan.extents + extents <= PACK_LIMITS.extents;
      if (!fits) await finish();
      plan.sources.push(pack.id);
      for (const range of ranges) {
        plan.relocations.push({ pack: pack.id, ...range, to: plan.bytes });
        plan.bytes += range.end - range.start;
      }
      plan.readBytes += pack.bytes;
      plan.extents += extents;
      plan.hasSparse ||= isSparse;
    }
    await sleep(clock, 1, signal);
  }
  await finish();
}
