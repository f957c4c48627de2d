/**
 * Tells a reader which machines hold the part of its range that lies beyond a page of `findContent`, so that it can
 * judge the whole range before it reads any of it. src/client/read/read-check.ts does the judging.
 */
import { throwIfAborted } from '../../base/abort.js';
import type { Clock } from '../../base/clock.js';
import { type HolderSet, PAGE_HOLDER_SETS } from '../../protocol/calls/lookup-calls.js';
import type { Caller } from '../../protocol/invoke.js';
import type { ClusterView } from '../log/cluster-view.js';

/** This many extents take a few milliseconds. After them, the node handles whatever else has arrived. */
const STEP_EXTENTS = 256;
/** One survey covers 1 TiB in whole packs. The reader asks again for the rest. */
const MAX_STEPS = 512;
/** What a step costs of the rate limit. */
const POINTS_PER_STEP = 2;

/**
 * Returns the distinct sets of machines that hold the packs of a version from `start`, where an extent begins, up to
 * the returned `end`. A leader leaves out the sets of which enough are up, and so has nothing to look for while every
 * node is. The caller has checked the right to read the version.
 */
export async function surveyPacks(
  { catalog, consensus, presence, clock }: ClusterView & { clock: Clock },
  range: { version: Buffer; start: number; end: number },
  caller: Pick<Caller, 'charge' | 'signal'>,
): Promise<{ sets: HolderSet[]; end: number }> {
  const nodes = catalog.nodes.all();
  const up = new Set(
    nodes.flatMap(({ id, standing }) =>
      consensus.isLeading && standing !== 'removed' && presence.isUp(id) ? id : [],
    ),
  );
  const stored = catalog.packs.storedBytesByNode();
  if (nodes.every(({ id }) => up.has(id) || !stored.get(id))) return { sets: [], end: range.end };

  const sets = new Map<string, HolderSet>();
  let position = range.start;
  for (let step = 0; step < MAX_STEPS && sets.size + STEP_EXTENTS <= PAGE_HOLDER_SETS; step++) {
    if (step > 0) await new Promise<void>((resolve) => clock.soon(resolve));
    throwIfAborted(caller.signal);
    const version = catalog.history.withId(range.version);
    const end = Math.min(range.end, version?.size ?? 0);
    const found = version
      ? catalog.contents.holders(version.content, position, end, STEP_EXTENTS)
      : [];
    caller.charge(POINTS_PER_STEP);
    for (const { k, nodes: ids, end: setEnd } of found) {
      position = Math.max(position, setEnd);
      if (ids.filter((id) => up.has(id)).length >= k) continue;
      const sorted = ids.toSorted((a, b) => a - b);
      sets.set(`${k}:${sorted.join()}`, { k, nodes: sorted });
    }
    if (found.length === 0 || position >= end) return { sets: [...sets.values()], end: range.end };
  }
  return { sets: [...sets.values()], end: position };
}
