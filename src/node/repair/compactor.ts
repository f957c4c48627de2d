/**
 * Chooses the sparse and tiny packs whose live bytes are worth copying into full ones. It runs on the leader as part of
 * catalog-gc.ts. The repair scheduler has the bytes copied as ciphertext, so no key is needed.
 */
import { sleep } from '../../base/clock.js';
import { present } from '../../base/errors.js';
import { MAX_RELOCATIONS, MIB } from '../../base/limits.js';
import type { PackFacts } from '../../catalog/data/packs.js';
import { TINY_PACK_BYTES } from '../../catalog/schema.js';
import type { Job } from '../worker.js';
import type { ScanParts } from './health-scan.js';
import { CompactionPlan, type RepairScheduler } from './repair-scheduler.js';

const PAGE_PACKS = 100;
/** The new packs that are being planned at once, each for one placement group or policy. */
const MAX_OPEN_PLANS = 64;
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
  const plans = new Map<string, CompactionPlan>();
  const finish = async (key: string): Promise<void> => {
    const plan = present(plans.get(key));
    plans.delete(key);
    if (plan.hasSparse || plan.sources.length >= tinyPacks)
      await repairScheduler.compact(plan, !isThorough);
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
      const key = keyOf(parts, pack);
      const open = plans.get(key);
      const fits =
        !open ||
        (open.bytes + liveBytes <= PACK_LIMITS.bytes &&
          open.sources.length < PACK_LIMITS.sources &&
          open.readBytes + pack.bytes <= PACK_LIMITS.readBytes &&
          open.extents + extents <= PACK_LIMITS.extents);
      if (!fits) await finish(key);
      else if (!open && plans.size >= MAX_OPEN_PLANS) await finish(smallestOf(plans));
      const plan = plans.get(key) ?? new CompactionPlan(pack.assignment);
      plans.set(key, plan);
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
  for (const key of plans.keys()) await finish(key);
}

/**
 * Packs with the same key may be merged. One that holds part of a larger file must stay in that file's placement
 * group. One that holds only whole files may go to any group, within its policy.
 */
function keyOf({ catalog }: CompactorParts, { number, assignment }: PackFacts): string {
  if (!assignment) return '';
  const { group, policy } = assignment;
  return `${policy.available} ${policy.margin} ${catalog.contents.continuesElsewhere(number) ? group : ''}`;
}

function smallestOf(plans: Map<string, CompactionPlan>): string {
  return [...plans].reduce((a, b) => (b[1].sources.length < a[1].sources.length ? b : a))[0];
}
