/**
 * Weeks in a lab, in steps of ten minutes. Running 200 whole nodes for that long would take days, so this has no
 * messages: it applies the production policies for learning, placement, repair and seats to machines and files.
 */
import { isDeepStrictEqual } from 'node:util';
import { KIB, MIB } from '../../src/base/limits.js';
import type { CodePolicy } from '../../src/base/values/setting-values.js';
import { DAY_MS, HOUR_MS, MINUTE_MS } from '../../src/base/values/units.js';
import { EMPTY_PLAN, type HourRecord } from '../../src/catalog/cluster/lab.js';
import { autoMargin } from '../../src/catalog/cluster/settings.js';
import { ShardLayout } from '../../src/fec/layout.js';
import { nextPlan } from '../../src/node/availability/lab-plan.js';
import { nextAvailability } from '../../src/node/local-state.js';
import { nextVoterChange, wantedVoters } from '../../src/node/membership/voter-policy.js';
import { alwaysOnAmong } from '../../src/node/placement/cluster-layout.js';
import { GroupRanking } from '../../src/node/placement/groups.js';
import { type LayoutBasis, layoutOf } from '../../src/node/placement/layout.js';
import { chooseGroup, place } from '../../src/node/placement/place.js';
import {
  type PolicyPack,
  type RepairNode,
  type RepairPlan,
  RepairPolicy,
} from '../../src/node/repair/repair-policy.js';
import { CHURN_WINDOW_MS } from '../../src/node/repair/repair-waits.js';
import { DEFAULT_POLICY, type StoragePolicy } from '../../src/protocol/availability.js';
import { SeededRandom } from './random.js';

const GIB = 1024 * MIB;
const STEP_MS = 10 * MINUTE_MS;
const WEEK_MS = 7 * DAY_MS;
/** The model begins on a Monday. */
const FIRST_HOUR = 4 * 24;
export const PACK_BYTES = 8 * MIB;
/** As in a client, small files share a group until they fill this much. */
const RUN_BYTES = 64 * MIB;
/** A run's packs are modelled by this many, each of which is repaired by itself and stands for its share of them. */
const PACKS_PER_RUN = 2;
/** The disks and the rate of repair are scaled so that the files count as this much for each PC: 2 TiB on 200. */
const FILE_BYTES_PER_PC = (2048 * GIB) / 200;
const CAPACITY_BYTES = 200 * GIB;
/** What a shard's file takes beyond its bytes, on average. */
const SHARD_FILE_BYTES = 4 * KIB;

export interface Habits {
  /** PCs that are never switched off. */
  alwaysOn: number;
  /** The chance that one of the others is switched on for a given working day, and that it is left on that night. */
  usedShare: number;
  leftOnShare: number;
}

export interface LabOptions extends Habits {
  seed: number;
  pcs?: number;
  files?: number;
  /** The last of these weeks is measured. From the second on, a disk dies every other day. */
  weeks?: number;
  /** Weeks, counted from 0, in which nobody comes. */
  holidays?: number[];
  fixedCode?: CodePolicy;
  /**
   * The PCs that never stop run with `--always-on`, and a tenth of the files are in a folder with the policy `always`.
   */
  hasAlwaysFolder?: boolean;
}

/** Means over the measured week: 9 to 17 on working days, and the rest. */
type Shares = { day: number; rest: number };

export interface WeekResult {
  /**
   * The shares of files that can be read whole: of all, of those of 1 GiB and more, and of the same in the `always`
   * folder.
   */
  readable: Record<'all' | 'large' | 'always' | 'alwaysLarge', Shares>;
  /** The share of the time that writes work, in the `always` folder if there is one. */
  writable: Shares;
  /**
   * The most disk that the shards took in the measured week, and the most read by repair in any week, over the files'
   * size.
   */
  disk: number;
  repairReads: number;
  /** What repair read to recode, in all weeks. `repairReads` leaves it out. */
  recodingReads: number;
  /** Each code that `auto` has learnt, in order. */
  codes: string[];
  /** The fullest PC over the mean at the end, without those that hold the `always` folder. */
  unevenness: number;
  lostFiles: number;
  /** For the share of files that dead disks would take, on the first evening and at the end. */
  firstFiles: StoredFile[];
  lastFiles: StoredFile[];
}

interface Pc extends RepairNode {
  name: string;
  role: 'member';
  availability: number;
  isDead: boolean;
  onAtMs: number;
  offAtMs: number;
  changedAtMs: number;
}

interface ModelPack extends PolicyPack {
  /** How many full packs it stands for. */
  weight: number;
}

export interface StoredFile {
  bytes: number;
  isAlways: boolean;
  packs: ModelPack[];
}

/** The files are written on the first morning, and one more every four hours in which that works. */
export function simulateLab(options: LabOptions): WeekResult {
  const { pcs: pcCount = 200, files: fileCount = 2000, weeks = 2, holidays = [] } = options;
  const random = new SeededRandom(options.seed);
  const randomSize = () => Math.round(4 * KIB * (GIB / KIB) ** random.fraction());
  const sizes = Array.from({ length: fileCount }, randomSize);
  const scale = sum(sizes) / (FILE_BYTES_PER_PC * pcCount);
  const pcs: Pc[] = Array.from({ length: pcCount }, (_, id) => ({
    id,
    name: `pc-${options.seed}-${id}`,
    role: 'member',
    zone: '',
    standing: 'active',
    isUp: id < options.alwaysOn,
    absentMs: 0,
    saidGoodbye: false,
    isReliable: true,
    capacityBytes: scale * CAPACITY_BYTES,
    freeBytes: scale * CAPACITY_BYTES,
    availability: 0.5,
    isDead: false,
    onAtMs: 0,
    offAtMs: 0,
    changedAtMs: 0,
  }));
  const ranking = new GroupRanking(pcs);
  const margin = options.fixedCode?.m ?? autoMargin(pcCount);
  const marked = options.hasAlwaysFolder ? pcs.slice(0, options.alwaysOn).map(({ id }) => id) : [];
  const alwaysPolicy: StoragePolicy = {
    available: 'always',
    margin: Math.min(margin, marked.length - 1),
  };
  const seats = wantedVoters(margin, marked.length);
  const files: StoredFile[] = [];
  const packs: ModelPack[] = [];
  const records: HourRecord[] = [];
  const codes: string[] = [];
  const reads = { repair: Array(weeks).fill(0), recoding: 0 };
  const samples = { day: [] as number[][], rest: [] as number[][] };
  let plan = { ...EMPTY_PLAN, markedAlwaysOn: marked };
  let voters = random.sample(pcs, seats).map(({ id }) => id);
  let ledMs = 0;
  let stableMs = 0;
  let disk = 0;
  let firstFiles: StoredFile[] = [];

  /** A PC that is used starts between 8 and 9, and stops between 17 and 19 unless it is left on. */
  function planDay(dayMs: number): void {
    const isHoliday = holidays.includes(Math.floor(dayMs / WEEK_MS));
    for (const pc of pcs.slice(options.alwaysOn)) {
      if (isHoliday || !isWorkday(dayMs) || !random.chance(options.usedShare)) continue;
      pc.onAtMs = pc.isUp ? 0 : dayMs + (8 + random.fraction()) * HOUR_MS;
      pc.offAtMs = random.chance(options.leftOnShare)
        ? Infinity
        : dayMs + (17 + 2 * random.fraction()) * HOUR_MS;
    }
    if (dayMs >= WEEK_MS && (dayMs / DAY_MS) % 2 === 1) random.pick(pcs).isDead = true;
  }

  function switchPcs(nowMs: number): void {
    stableMs += STEP_MS;
    for (const pc of pcs) {
      const isUp =
        !pc.isDead && (pc.id < options.alwaysOn || (nowMs >= pc.onAtMs && nowMs < pc.offAtMs));
      if (isUp !== pc.isUp) {
        // One in five is switched off at the wall.
        pc.saidGoodbye = !pc.isDead && random.chance(0.8);
        pc.changedAtMs = nowMs;
        stableMs = STEP_MS / 2;
      }
      pc.isUp = isUp;
      pc.absentMs = isUp ? 0 : pc.absentMs + STEP_MS;
      pc.availability = nextAvailability(pc.availability, isUp ? 0 : STEP_MS, isUp ? STEP_MS : 0);
    }
  }

  /**
   * A seat moves in seconds, so those who were up a step ago have passed theirs on, if anybody was left to take them.
   */
  function moveSeats(hadLeader: boolean): boolean {
    const hasQuorum = () => 2 * voters.filter((id) => pcs[id].isUp).length > voters.length;
    if (!hadLeader && !hasQuorum()) return false;
    const candidates = pcs.map((pc) => ({
      ...pc,
      keepsNightQuorum: marked.includes(pc.id),
      isLeaving: false,
      load: 0,
      uptimeMs: 0,
    }));
    for (let steps = 0; steps < 30; steps++) {
      const change = nextVoterChange(candidates, voters, -1, seats);
      if (!change) break;
      voters =
        'add' in change ? [...voters, change.add[0]] : voters.filter((id) => id !== change.remove);
    }
    return hasQuorum();
  }

  function basisNow(): LayoutBasis {
    return {
      machines: pcs,
      fixedCode: options.fixedCode,
      margin,
      maxOverhead: 2,
      learntCode: plan.code,
      alwaysOn: new Set(alwaysOnAmong(pcs, plan).map(({ id }) => id)),
      seldomOn: new Set(plan.seldomOn),
      hasGroups: true,
    };
  }

  function recordHour(nowMs: number): void {
    const idsOf = (isUp: boolean) => pcs.flatMap((pc) => (pc.isUp === isUp ? pc.id : []));
    const hour = FIRST_HOUR + Math.floor(nowMs / HOUR_MS);
    records.push({ hour, on: idsOf(true), off: idsOf(false) });
    const former = plan.code;
    plan = nextPlan(plan, records, {
      allowedMiss: 0.001,
      hours: 'auto',
      maxOverhead: 2,
      margin,
      maxCode: { k: 255, m: 254 },
      dataBytes: fileBytes(),
      capacities: new Map(pcs.map(({ id, capacityBytes }) => [id, capacityBytes])),
      settings: '',
    });
    if (plan.code && !isDeepStrictEqual(plan.code, former))
      codes.push(`${plan.code.k}+${plan.code.m}`);
  }

  function countSpace(pack: ModelPack, sign: number): void {
    for (const { node } of pack.shards) pcs[node].freeBytes -= sign * diskBytesOf(pack);
  }

  function apply(pack: ModelPack, { targets, code }: RepairPlan): void {
    countSpace(pack, -1);
    if (code)
      Object.assign(pack, code, {
        shardBytes: new ShardLayout(PACK_BYTES, code.k).shardBytes,
        shards: [],
      });
    for (const { index, node } of targets) pack.shards[index] = { node, isInvalid: false };
    countSpace(pack, 1);
  }

  /** Stores files as one run. False if too few PCs are on. */
  function write(runSizes: number[], isAlways: boolean): boolean {
    const policy = isAlways ? alwaysPolicy : DEFAULT_POLICY;
    const layout = layoutOf(basisNow(), policy);
    const candidates = pcs.filter(({ isUp }) => isUp);
    if (candidates.length <= layout.minMargin) return false;
    const task = { candidates, ranking, layout, packBytes: PACK_BYTES, random };
    const group = chooseGroup(task);
    const run = Array.from({ length: PACKS_PER_RUN }, (): ModelPack => {
      const { code, nodes } = place(task, group, layout.minMargin)!;
      const pack = {
        ...code,
        number: packs.length,
        bytes: PACK_BYTES,
        shardBytes: 0,
        isOpen: false,
        shards: [],
        assignment: { group, policy },
        weight: sum(runSizes) / PACK_BYTES / PACKS_PER_RUN,
      };
      const targets = nodes.slice(0, code.k + code.m).map(({ id }, index) => ({ index, node: id }));
      apply(pack, { targets, code });
      packs.push(pack);
      return pack;
    });
    files.push(...runSizes.map((bytes) => ({ bytes, isAlways, packs: run })));
    return true;
  }

  function writeFirstFiles(): void {
    for (let count = 0; sizes.length > 0; count++) {
      const run: number[] = [];
      while (sizes.length > 0 && sum(run) < RUN_BYTES) run.push(sizes.pop()!);
      write(run, marked.length > 0 && count % 10 === 0);
    }
  }

  /** Returns whether work is left. The order is that of the health scan. */
  function repair(policy: RepairPolicy, week: number): boolean {
    const lanes = Math.ceil(pcs.filter(({ isUp }) => isUp).length / 4);
    let budgetBytes = scale * lanes * 16 * MIB * (STEP_MS / 1000);
    const ranked = packs
      .map((pack) => ({ pack, margin: Math.min(margin, policy.marginOf(pack)) }))
      .sort((a, b) => a.margin - b.margin || b.pack.weight - a.pack.weight);
    let hasWorked = false;
    for (const { pack } of ranked) {
      if (budgetBytes <= 0) break;
      const remedy = policy.plan(pack);
      if (!remedy) continue;
      const bytes = pack.weight * policy.costOf(pack, remedy);
      budgetBytes -= bytes;
      if (remedy.code && pack.m >= margin) reads.recoding += bytes;
      else reads.repair[week] += bytes;
      apply(pack, remedy);
      hasWorked = true;
    }
    return hasWorked;
  }

  function readableShares(policy: RepairPolicy): number[] {
    const missing = new Set(packs.filter((pack) => policy.marginOf(pack) < 0));
    const large = files.filter(({ bytes }) => bytes >= GIB);
    const always = (some: StoredFile[]) => some.filter(({ isAlways }) => isAlways);
    return [files, large, always(files), always(large)].map(
      (some) =>
        some.filter((file) => !file.packs.some((pack) => missing.has(pack))).length / some.length,
    );
  }

  function fileBytes(): number {
    return sum(files.map(({ bytes }) => bytes));
  }

  let hasLeader = true;
  let isRepairing = false;
  let readable: number[] = [];
  for (let nowMs = 0; nowMs < weeks * WEEK_MS; nowMs += STEP_MS) {
    if (nowMs % DAY_MS === 0) planDay(nowMs);
    if (nowMs < 10 * HOUR_MS) continue;
    switchPcs(nowMs);
    hasLeader = moveSeats(hasLeader);
    ledMs = hasLeader ? ledMs + STEP_MS : 0;
    if (sizes.length > 0) writeFirstFiles();
    if (nowMs === 12 * HOUR_MS) firstFiles = structuredClone(files);
    const isHalfPast = nowMs % HOUR_MS === HOUR_MS / 2;
    const isFourthHour = nowMs % (4 * HOUR_MS) === HOUR_MS / 2;
    const hasChanged = isRepairing || isFourthHour || stableMs < STEP_MS;
    const formerCode = plan.code;
    if (hasLeader && isHalfPast) {
      recordHour(nowMs);
      if (isFourthHour) write([randomSize() / 64], marked.length > 0);
    }

    const policy = new RepairPolicy({
      machines: pcs.map((pc) => ({ ...pc })),
      basis: basisNow(),
      ranking,
      repairAfterMs: 7 * DAY_MS,
      ledMs,
      stableMs,
      recentChanges: pcs.filter(({ changedAtMs }) => nowMs - changedAtMs < CHURN_WINDOW_MS).length,
      random,
    });
    if (nowMs >= (weeks - 1) * WEEK_MS) {
      const hour = (nowMs % DAY_MS) / HOUR_MS;
      const least = marked.length > 0 ? alwaysPolicy.margin : margin;
      const isWritable = hasLeader && pcs.filter(({ isUp }) => isUp).length > least;
      if (hasChanged || readable.length === 0) readable = readableShares(policy);
      samples[isWorkday(nowMs) && hour >= 9 && hour < 17 ? 'day' : 'rest'].push([
        ...readable,
        Number(isWritable),
      ]);
      disk = Math.max(disk, sum(pcs.map(usedBytesOf)) / fileBytes());
    }
    // While nothing changes, only the end of a wait can bring work, and some hours do not matter to that.
    if (hasLeader && (hasChanged || plan.code !== formerCode))
      isRepairing = repair(policy, Math.floor(nowMs / WEEK_MS));
  }

  const shares = (column: number): Shares => ({
    day: sum(samples.day.map((row) => row[column])) / samples.day.length,
    rest: sum(samples.rest.map((row) => row[column])) / samples.rest.length,
  });
  const dead = new Set(pcs.flatMap(({ id, isDead }) => (isDead ? id : [])));
  const used = pcs.filter(({ id, isDead }) => !isDead && !marked.includes(id)).map(usedBytesOf);
  return {
    readable: { all: shares(0), large: shares(1), always: shares(2), alwaysLarge: shares(3) },
    writable: shares(4),
    disk,
    repairReads: Math.max(...reads.repair) / fileBytes(),
    recodingReads: reads.recoding / fileBytes(),
    codes,
    unevenness: (Math.max(...used) * used.length) / sum(used),
    lostFiles: files.filter((file) => isLost(file, dead)).length,
    firstFiles,
    lastFiles: files,
  };
}

export function isLost({ packs }: StoredFile, dead: Set<number>): boolean {
  return packs.some(({ shards, m }) => shards.filter(({ node }) => dead.has(node)).length > m);
}

function diskBytesOf({ weight, shardBytes }: ModelPack): number {
  return weight * (shardBytes + SHARD_FILE_BYTES);
}

function usedBytesOf({ capacityBytes, freeBytes }: Pc): number {
  return capacityBytes - freeBytes;
}

function isWorkday(timeMs: number): boolean {
  return Math.floor(timeMs / DAY_MS) % 7 < 5;
}

export function sum(values: number[]): number {
  return values.reduce((total, value) => total + value, 0);
}
