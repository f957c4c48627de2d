/**
 * What a policy amounts to in a cluster: the code of its packs, and the kind of machines that they lie on. These are
 * pure functions.
 *
 * A code's m has two parts. The margin is what a write must have to be acknowledged. The further parity only makes
 * files readable more often, so it shrinks with the machines that are up, and no write depends on it.
 */
import { countEach } from '../../base/iteration.js';
import type { CodePolicy } from '../../base/values/setting-values.js';
import type { StoragePolicy } from '../../protocol/availability.js';
import { shardsWithin, widthOn, type Zoned, zoneOf } from './zones.js';

/** The widest code that `auto` takes with no history. The faster codec, ronomon, can just compute it. */
const MAX_STARTING_WIDTH = 24;
/** The most data shards under the policy `best-effort`, and under any policy below protocol level 2. */
export const PLAIN_MAX_K = 10;
/** A pack under `auto` is not recoded while its width and its size on disk are within these factors of the code's. */
const CLOSE_WIDTH = 1.25;
const CLOSE_OVERHEAD = 1.1;
/** Nor may its share of parity be lower by more than this, unless it has as many parity shards and few more others. */
const CLOSE_PARITY_SHARE = 0.015;

export interface Width {
  k: number;
  m: number;
}

/** What the layouts depend on. */
export interface LayoutBasis {
  /** The active machines, on or off. */
  machines: Zoned[];
  /** The setting `code`, unless it is `auto`. */
  fixedCode: CodePolicy | undefined;
  /** The cluster's margin. */
  margin: number;
  maxOverhead: number;
  learntCode: Width | undefined;
  alwaysOn: Set<number>;
  seldomOn: Set<number>;
  /** False below protocol level 2, where an earlier release may lead, and would undo any other code than its own. */
  hasGroups: boolean;
}

/** A layout before it is fitted to the cluster's machines. */
interface LayoutRule {
  /** The code on enough machines. */
  ideal: CodePolicy;
  /** The parity that data must have at rest, and the least that a write may have. They differ only under `always`. */
  margin: number;
  minMargin: number;
  /** Whether packs are recoded until they have exactly the layout's code, or only until they are close to it. */
  isExact: boolean;
  maxOverhead: number;
  /** Under `always`: the machines that stay on, and how many shards of each pack lie on them. */
  alwaysOn?: { ids: Set<number>; shards: number };
  /** Machines that get shards only when there are no others. */
  seldomOn: Set<number>;
}

export interface Layout extends LayoutRule {
  /** The code while all machines are on. Its k is below 1 if they are too few. */
  code: Width;
  keepsZones: boolean;
  /** How many machines each zone has. */
  zoneSizes: number[];
}

export function overheadOf({ k, m }: Width): number {
  return (k + m) / k;
}

/** The cheapest code that has this margin and survives any quarter of its machines being off. Of two, the wider. */
export function startingCode(machines: number, margin: number, maxOverhead = Infinity): Width {
  const widest = Math.max(margin + 1, Math.min(machines, MAX_STARTING_WIDTH));
  let best = { k: 1, m: margin };
  for (let width = Math.max(2, margin + 1); width <= widest; width++) {
    const m = Math.max(margin, Math.ceil(width / 4));
    if (best.m === 0 || overheadOf({ k: width - m, m }) <= overheadOf(best))
      best = { k: width - m, m };
  }
  if (overheadOf(best) <= maxOverhead) return best;
  const m = Math.max(margin, Math.floor(widest * (1 - 1 / maxOverhead) + 1e-9));
  return { k: widest - m, m };
}

export function layoutOf(basis: LayoutBasis, policy: StoragePolicy): Layout {
  const rule = ruleFor(basis, policy);
  const { k, m, keepsZones } = codeOn(basis.machines, rule, rule.margin);
  const zoneSizes = [...countEach(basis.machines.map(zoneOf)).values()];
  return { ...rule, code: { k, m }, keepsZones, zoneSizes };
}

function ruleFor(basis: LayoutBasis, policy: StoragePolicy): LayoutRule {
  const { machines, fixedCode, learntCode, maxOverhead, seldomOn } = basis;
  const margin = Math.max(basis.margin, policy.margin);
  const common = { margin, minMargin: margin, maxOverhead, seldomOn };
  const staying = machines.filter(({ id }) => basis.alwaysOn.has(id));
  if (policy.available === 'always' && staying.length > 0)
    return { ...common, ...alwaysRule(basis, staying, policy.margin, margin), isExact: true };
  if (fixedCode ?? (!basis.hasGroups || policy.available === 'best-effort'))
    return { ...common, ideal: { maxK: fixedCode?.maxK ?? PLAIN_MAX_K, m: margin }, isExact: true };
  const { k, m } =
    learntCode && overheadOf(learntCode) <= maxOverhead
      ? learntCode
      : startingCode(machines.length, margin, maxOverhead);
  return { ...common, ideal: { maxK: k, m: Math.max(m, margin) }, isExact: false };
}

/**
 * The always-on machines alone hold a pack with at least the policy's margin. Other machines add the parity that the
 * cluster's margin needs beyond that, or the outage of the zone in which the always-on machines stand.
 */
function alwaysRule(
  { machines, fixedCode, alwaysOn: ids }: LayoutBasis,
  staying: Zoned[],
  minMargin: number,
  margin: number,
): Pick<LayoutRule, 'ideal' | 'minMargin' | 'alwaysOn'> {
  const nightMargin = Math.min(minMargin, staying.length - 1);
  const night = fixedCode
    ? { k: Math.min(fixedCode.maxK, staying.length - nightMargin), m: nightMargin }
    : startingCode(staying.length, nightMargin);
  const m = Math.max(night.m, margin);
  const shards = Math.min(staying.length, night.k + m);
  let zoneM = m;
  while (shardsWithin(staying, zoneM) < shards) zoneM++;
  const keepsZones = shardsWithin(machines, zoneM) >= night.k + zoneM;
  return {
    ideal: { maxK: night.k, m: keepsZones ? zoneM : m },
    minMargin,
    alwaysOn: { ids, shards },
  };
}

/** The code of a layout on these machines, with at least `minMargin`. Its k is below 1 if they are too few. */
export function codeOn(
  machines: Zoned[],
  rule: LayoutRule,
  minMargin: number,
): Width & { keepsZones: boolean } {
  const { ideal, margin, alwaysOn } = rule;
  if (alwaysOn) return alwaysCodeOn(machines, rule, alwaysOn.ids, minMargin);
  const width = Math.min(machines.length, ideal.maxK + ideal.m);
  const wanted = Math.max(margin, Math.min(width - 1, parityFor(width, rule)));
  // A zone that is too large for all the further parity may still be survived with less of it.
  for (let m = wanted; m >= margin; m--) {
    const fitted = widthOn(machines, { maxK: Math.min(ideal.maxK, width - wanted), m });
    if (fitted.keepsZones) return { ...fitted, m };
  }
  return { k: Math.min(ideal.maxK, width - wanted), m: wanted, keepsZones: false };
}

/** The parity shards of a narrower pack with the same share of parity as the ideal code. */
function parityFor(width: number, { ideal, maxOverhead }: LayoutRule): number {
  const exact = (width * ideal.m) / (ideal.maxK + ideal.m);
  const more = Math.ceil(exact);
  return overheadOf({ k: width - more, m: more }) <= maxOverhead ? more : Math.floor(exact);
}

function alwaysCodeOn(
  machines: Zoned[],
  { ideal, margin, minMargin: nightMargin }: LayoutRule,
  alwaysOn: Set<number>,
  minMargin: number,
): Width & { keepsZones: boolean } {
  const count = machines.length;
  const staying = machines.filter(({ id }) => alwaysOn.has(id)).length;
  const maxK = staying === 0 ? ideal.maxK : Math.min(ideal.maxK, staying - nightMargin);
  const k = Math.max(1, Math.min(maxK, count - margin));
  const m = Math.min(ideal.m, count - k);
  if (m < minMargin) return { k: 0, m: minMargin, keepsZones: false };
  return { k, m, keepsZones: m > 0 && shardsWithin(machines, m) >= k + m };
}

/** Whether a pack with this code is left as it is. */
export function suits(layout: Layout, pack: Width): boolean {
  const { code, margin, isExact, maxOverhead, keepsZones, zoneSizes } = layout;
  if (pack.k === code.k && pack.m === code.m) return true;
  if (isExact || pack.m < margin || code.k < 1) return false;
  const width = pack.k + pack.m;
  if (keepsZones && zoneSizes.reduce((sum, size) => sum + Math.min(size, pack.m), 0) < width)
    return false;
  const ratio = width / (code.k + code.m);
  const hasParity =
    pack.m / width >= code.m / (code.k + code.m) - CLOSE_PARITY_SHARE ||
    (pack.m >= code.m && ratio <= CLOSE_OVERHEAD);
  const mostOverhead = Math.min(CLOSE_OVERHEAD * overheadOf(code), maxOverhead);
  return (
    hasParity &&
    Math.max(ratio, 1 / ratio) <= CLOSE_WIDTH &&
    overheadOf(pack) <= Math.max(mostOverhead, overheadOf(code))
  );
}

/** Whether recoding a pack to `present` is worth it, although that code does not suit the layout either. */
export function isClearlyWider({ isExact }: Layout, present: Width, pack: Width): boolean {
  if (isExact) return present.k > pack.k;
  return present.m >= pack.m && present.k + present.m > CLOSE_WIDTH * (pack.k + pack.m);
}
