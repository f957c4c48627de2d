/**
 * A week in a lab, in steps of ten minutes. Running 200 whole nodes for a week would take days, so this has no
 * messages: it applies the production policies for placement, repair and seats to machines and packs.
 */
import { MIB } from '../../src/base/limits.js';
import { DAY_MS, HOUR_MS, MINUTE_MS } from '../../src/base/values/units.js';
import type { CodePolicy } from '../../src/base/values/setting-values.js';
import {
  type RepairNode,
  type PolicyPack,
  RepairPolicy,
  CHURN_WINDOW_MS,
  type ShardTarget,
} from '../../src/node/repair/repair-policy.js';
import { nextAvailability } from '../../src/node/local-state.js';
import { place } from '../../src/node/repair/placement.js';
import { nextVoterChange, wantedVoters } from '../../src/node/membership/voter-policy.js';
import { SeededRandom } from './random.js';

const PCS = 200;
const STEP_MS = 10 * MINUTE_MS;
const PACK_BYTES = 8 * MIB;
/** One modelled pack stands for this many, so that repair takes as long as for 2 TiB of files. */
const SCALE = 512;
const PACKS = 512;
const CAPACITY_BYTES = (200 * 1024 * MIB) / SCALE;
const LANE_BYTES_PER_STEP = (16 * MIB * (STEP_MS / 1000)) / SCALE;

export interface Habits {
  /** PCs that are never switched off. */
  alwaysOn: number;
  /** The chance that one of the others is switched on for a given working day, and that it is left on that night. */
  usedShare: number;
  leftOnShare: number;
}

export interface WeekResult {
  /** Shares of packs that can be read, and of the time that writes work. */
  readable: { work: number; rest: number };
  writable: { work: number; rest: number };
  /** Read by repair in the week, as a multiple of the size of all files. */
  repairReads: number;
  lostPacks: number;
}

interface Pc extends RepairNode {
  availability: number;
  isDead: boolean;
  onAtMs: number;
  offAtMs: number;
  changedAtMs: number;
}
interface StoredPack extends PolicyPack {
  copies: ShardTarget[];
}

/** The data is written on the first morning. The second week is measured, with one disk lost every other day. */
export function simulateWeek(code: CodePolicy, habits: Habits, seed = 1): WeekResult {
  const random = new SeededRandom(seed);
  const pcs: Pc[] = Array.from({ length: PCS }, (_, id) => ({
    id,
    zone: '',
    standing: 'active',
    isUp: true,
    absentMs: 0,
    saidGoodbye: false,
    isReliable: true,
    capacityBytes: CAPACITY_BYTES,
    storedBytes: 0,
    freeBytes: CAPACITY_BYTES,
    availability: 0.5,
    isDead: false,
    onAtMs: 0,
    offAtMs: 0,
    changedAtMs: 0,
  }));
  const packs: StoredPack[] = [];
  let voters = random.sample(pcs, wantedVoters(code.m)).map(({ id }) => id);
  let ledMs = 0;
  let stableMs = 0;
  let readBytes = 0;
  const samples = { work: [] as [number, number][], rest: [] as [number, number][] };

  /** A PC that is used starts between 8 and 9, and stops between 17 and 19 unless it is left on. */
  function planDay(dayMs: number): void {
    for (const pc of pcs.slice(habits.alwaysOn)) {
      if (dayMs === 0) pc.isUp = false;
      if (!isWorkday(dayMs) || !random.chance(habits.usedShare)) continue;
      pc.onAtMs = pc.isUp ? 0 : dayMs + (8 + random.fraction()) * HOUR_MS;
      pc.offAtMs = random.chance(habits.leftOnShare)
        ? Infinity
        : dayMs + (17 + 2 * random.fraction()) * HOUR_MS;
    }
    if (dayMs >= 7 * DAY_MS && (dayMs / DAY_MS) % 2 === 1) random.pick(pcs).isDead = true;
  }

  function switchPcs(nowMs: number): void {
    stableMs += STEP_MS;
    for (const pc of pcs) {
      const isUp =
        !pc.isDead && (pc.id < habits.alwaysOn || (nowMs >= pc.onAtMs && nowMs < pc.offAtMs));
      // One in five is switched off at the wall.
      if (isUp !== pc.isUp) {
        pc.saidGoodbye = !pc.isDead && random.chance(0.8);
        stableMs = STEP_MS / 2;
      }
      if (isUp !== pc.isUp) pc.changedAtMs = nowMs;
      pc.isUp = isUp;
      pc.absentMs = isUp ? 0 : pc.absentMs + STEP_MS;
      pc.availability = nextAvailability(pc.availability, isUp ? 0 : STEP_MS, isUp ? STEP_MS : 0);
    }
  }

  /** A seat moves in seconds, so those who were up a step ago have passed theirs on, if anybody was left to take them. */
  function moveSeats(hadLeader: boolean): boolean {
    const hasQuorum = () => 2 * voters.filter((id) => pcs[id].isUp).length > voters.length;
    if (!hadLeader && !hasQuorum()) return false;
    const contenders = pcs.map((pc) => ({ ...pc, isLeaving: false, load: 0, uptimeMs: 0 }));
    for (let steps = 0; steps < 30; steps++) {
      const change = nextVoterChange(contenders, voters, -1, wantedVoters(code.m));
      if (!change) break;
      voters =
        'add' in change ? [...voters, change.add[0]] : voters.filter((id) => id !== change.remove);
    }
    return hasQuorum();
  }

  function assign(pack: StoredPack, targets: ShardTarget[], k = pack.k): void {
    const isNew = targets.length === k + code.m;
    pack.copies = isNew
      ? []
      : [...pack.copies, ...targets.map(({ index }) => ({ index, node: pack.shards[index].node }))];
    Object.assign(pack, { k, shardBytes: PACK_BYTES / k, shards: isNew ? [] : pack.shards });
    for (const { index, node } of targets) pack.shards[index] = { node, isInvalid: false };
  }

  function repair(policy: RepairPolicy): void {
    let budgetBytes = LANE_BYTES_PER_STEP * Math.ceil(pcs.filter(({ isUp }) => isUp).length / 4);
    const ranked = packs
      .map((pack) => ({ pack, margin: policy.marginOf(pack) }))
      .sort((a, b) => a.margin - b.margin);
    for (const { pack, margin } of ranked) {
      if (budgetBytes <= 0) break;
      if (margin === code.m) pack.copies = [];
      const remedy = policy.plan(pack, pack.copies);
      if (!remedy) continue;
      const isCopyAtHand = pack.copies.includes(remedy.targets[0]);
      const bytes = isCopyAtHand
        ? 0
        : remedy.code || margin < code.m
          ? PACK_BYTES
          : pack.shardBytes;
      budgetBytes = budgetBytes - bytes;
      readBytes = readBytes + bytes;
      assign(pack, remedy.targets, remedy.code?.k);
    }
  }

  for (let nowMs = 0, hasLeader = true; nowMs < 14 * DAY_MS; nowMs += STEP_MS) {
    if (nowMs % DAY_MS === 0) planDay(nowMs);
    if (nowMs < 10 * HOUR_MS) continue;
    if (nowMs === 7 * DAY_MS) readBytes = 0;
    switchPcs(nowMs);
    hasLeader = moveSeats(hasLeader);
    ledMs = hasLeader ? ledMs + STEP_MS : 0;
    const up = pcs.filter(({ isUp }) => isUp);
    while (packs.length < PACKS) {
      const { k, nodes } = place(up, code, PACK_BYTES, random)!;
      const pack = {
        bytes: PACK_BYTES,
        k,
        m: code.m,
        shardBytes: 0,
        isOpen: false,
        shards: [],
        copies: [],
      };
      assign(
        pack,
        nodes.slice(0, k + code.m).map(({ id }, index) => ({ index, node: id })),
        k,
      );
      packs.push(pack);
    }
    for (const pc of pcs) pc.storedBytes = 0;
    for (const { shards, shardBytes } of packs)
      for (const { node } of shards) pcs[node].storedBytes += shardBytes;
    for (const pc of pcs) pc.freeBytes = pc.capacityBytes - pc.storedBytes;

    const policy = new RepairPolicy({
      machines: pcs,
      code,
      repairAfterMs: 7 * DAY_MS,
      ledMs,
      stableMs,
      recentChanges: pcs.filter(({ changedAtMs }) => nowMs - changedAtMs < CHURN_WINDOW_MS).length,
      random,
    });
    const hour = (nowMs % DAY_MS) / HOUR_MS;
    const readable = packs.filter((pack) => policy.marginOf(pack) >= 0).length / PACKS;
    if (nowMs >= 7 * DAY_MS)
      samples[isWorkday(nowMs) && hour >= 9 && hour < 17 ? 'work' : 'rest'].push([
        readable,
        Number(hasLeader && up.length > code.m),
      ]);
    if (hasLeader) repair(policy);
  }

  const means = (column: 0 | 1) => {
    const mean = (rows: number[][]) =>
      rows.reduce((sum, row) => sum + row[column], 0) / rows.length;
    return { work: mean(samples.work), rest: mean(samples.rest) };
  };
  const lostPacks = packs.filter(
    ({ shards }) => shards.filter(({ node }) => pcs[node].isDead).length > code.m,
  ).length;
  return {
    readable: means(0),
    writable: means(1),
    repairReads: readBytes / (PACKS * PACK_BYTES),
    lostPacks,
  };
}

function isWorkday(timeMs: number): boolean {
  return Math.floor(timeMs / DAY_MS) % 7 < 5;
}
