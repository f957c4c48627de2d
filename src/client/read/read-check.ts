/**
 * Judges whether a range can be read to its end, as part of the lookup that comes before its first byte.
 *
 * A leader's word that enough holders are up is believed, so a healthy read costs nothing. Its word that they are down
 * may be seconds old, and a member without a leader does not know. In those cases the holders are pinged, so a range is
 * refused only for machines that have just failed to answer this client.
 */
import { fallBackTo, LanStoreError, present } from '../../base/errors.js';
import type { Gap } from '../../base/shortfall.js';
import type { Holder } from '../../protocol/calls/declare.js';
import type { HolderSet } from '../../protocol/calls/lookup-calls.js';
import type { VersionRange } from '../backend/content.js';
import { MissingMachines, namesOf } from '../backend/missing-machines.js';
import type { RollCall } from './roll-call.js';
import type { AskedRange, ContentFinder, ContentPage } from './spans.js';
import type { VersionLease } from './version-lease.js';

/** The sets of holders that may have too few up, for each range that has any, by its index in the page. */
type Doubts = Map<number, Set<HolderSet>>;

export class ReadCheck implements ContentFinder {
  /** The setting `wake.on-read`, as of the last answer. */
  wakesOnRead = false;

  constructor(
    private readonly lease: VersionLease,
    private readonly rollCall: RollCall,
  ) {}

  /** Finds a page of content, and refuses those ranges that cannot be read up to their `neededEnd`. */
  async find(ranges: AskedRange[]): Promise<ContentPage> {
    const { silenceCount } = this.rollCall;
    const page = await this.#findOnce(ranges);
    // While the pings went unanswered, a node may have come up at a new address, or repair may have moved shards.
    return page.refusals && this.rollCall.silenceCount > silenceCount
      ? this.#findOnce(ranges)
      : page;
  }

  /**
   * Machines may go off during a read. This adds what the range lacks from `start` on to the error of one pack, so that
   * the machines that it names are enough.
   */
  async widen(error: LanStoreError, range: VersionRange, start: number): Promise<LanStoreError> {
    const { version, proof } = range;
    const neededEnd = Math.max(range.end, range.neededEnd ?? 0);
    if (!(error instanceof MissingMachines) || start >= neededEnd) return error;
    const page = await this.find([{ version, proof, start, end: start + 1, neededEnd }]).catch(
      fallBackTo(undefined, 'unreachable', 'unavailable'),
    );
    const later = page?.refusals?.get(0);
    if (!(later instanceof MissingMachines)) return later ?? error;
    return new MissingMachines(
      [...error.gaps, ...later.gaps],
      new Map([...error.holders, ...later.holders]),
    );
  }

  async #findOnce(ranges: AskedRange[]): Promise<ContentPage> {
    const { rollCall } = this;
    const page = await this.lease.find(ranges);
    this.wakesOnRead = page.wakesOnRead ?? false;
    const holders = new Map(page.holders.map((holder) => [holder.id, holder]));
    const doubts = doubtsWithin(page, ranges, holders);
    await this.#addSurveyed(page, ranges, holders, doubts);
    if (doubts.size === 0) return page;

    const sets = [...new Set([...doubts.values()].flatMap((some) => [...some]))];
    const asked = [...new Set(sets.flatMap(({ nodes }) => nodes))]
      .map((id) => present(holders.get(id)))
      .filter(({ isRemoved }) => !isRemoved);
    const isUp = (id: number): boolean =>
      rollCall.stateOf(id) === 'up' && !holders.get(id)?.isRemoved;
    const isMet = ({ k, nodes }: HolderSet): boolean => nodes.filter(isUp).length >= k;
    await rollCall.ask(asked, () => sets.every(isMet));
    // The read tries first those that are marked as up.
    for (const holder of asked)
      if (rollCall.stateOf(holder.id) !== 'asking') holder.isUp = isUp(holder.id);

    const numbers = new Map(sets.flatMap((set, at) => (isMet(set) ? [] : [[set, at] as const])));
    const errors = new Map<string, LanStoreError>();
    const refusals = new Map<number, LanStoreError>();
    for (const [at, doubted] of doubts) {
      const unmet = [...doubted].filter((set) => numbers.has(set));
      if (unmet.length === 0) continue;
      // The small files of a pack share one error.
      const key = unmet.map((set) => numbers.get(set)).join();
      const error = errors.get(key) ?? errorFor(unmet, holders, isUp);
      errors.set(key, error);
      refusals.set(at, error);
    }
    return refusals.size > 0 ? { ...page, refusals } : page;
  }

  /**
   * Adds the doubts about the part of the last range that lies beyond the page. That takes further calls only if one
   * survey was not enough.
   */
  async #addSurveyed(
    { found, survey }: ContentPage,
    ranges: AskedRange[],
    holders: Map<number, Holder>,
    doubts: Doubts,
  ): Promise<void> {
    if (!survey) return;
    const at = found.length - 1;
    const range = present(ranges[at]);
    const sets = new Set([...(doubts.get(at) ?? []), ...survey.sets]);
    for (let start = survey.end; start < (range.neededEnd ?? 0);) {
      const rest = { ...range, start, end: start + 1 };
      const page = await this.lease.find([rest]);
      for (const holder of page.holders)
        if (!holders.has(holder.id)) holders.set(holder.id, holder);
      for (const set of doubtsWithin(page, [rest], holders).get(0) ?? []) sets.add(set);
      for (const set of page.survey?.sets ?? []) sets.add(set);
      start = page.survey && page.survey.end > start ? page.survey.end : Infinity;
    }
    if (sets.size > 0) doubts.set(at, sets);
  }
}

function doubtsWithin(
  { found, packs, stale }: ContentPage,
  ranges: AskedRange[],
  holders: Map<number, Holder>,
): Doubts {
  const byMembers = new Map<string, HolderSet>();
  const byPack = new Map<string, HolderSet>();
  for (const { pack } of packs) {
    const { k } = pack.code;
    if (!stale && pack.shards.filter(({ node }) => holders.get(node)?.isUp).length >= k) continue;
    const nodes = pack.shards.map(({ node }) => node).sort((a, b) => a - b);
    const key = `${k}:${nodes.join()}`;
    const set = byMembers.get(key) ?? { k, nodes };
    byMembers.set(key, set);
    byPack.set(pack.id.toString('hex'), set);
  }
  const doubts: Doubts = new Map();
  if (byPack.size === 0) return doubts;
  found.forEach((extents, at) => {
    const sets = extents
      .filter(({ position }) => position < (ranges[at]?.neededEnd ?? 0))
      .flatMap(({ pack }) => byPack.get(pack.toString('hex')) ?? []);
    if (sets.length > 0) doubts.set(at, new Set(sets));
  });
  return doubts;
}

function errorFor(
  unmet: HolderSet[],
  holders: Map<number, Holder>,
  isUp: (id: number) => boolean,
): LanStoreError {
  const isRemoved = (id: number): boolean => holders.get(id)?.isRemoved ?? false;
  const gaps: Gap[] = [];
  for (const { k, nodes } of unmet) {
    const off = nodes.filter((id) => !isUp(id) && !isRemoved(id));
    const count = k - nodes.filter(isUp).length;
    if (off.length < count)
      return new LanStoreError(
        'unavailable',
        `It needs ${k} of its ${nodes.length} nodes. Too many of its shards were on nodes that have been removed: ${namesOf(nodes.filter(isRemoved), holders)}.`,
      );
    gaps.push({ nodes: off, count });
  }
  return new MissingMachines(gaps, holders);
}
