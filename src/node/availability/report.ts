/**
 * Answers `availability`: what can be read at and below a path now and by the hour of the week, and what more would
 * cost. The week is a replay of the recorded hours against the files as they lie now, so it shows a change of policy
 * as soon as the data has followed.
 *
 * `AvailabilityReporter` keeps only answers that were slow to work out.
 */
import { childPath } from '../../base/paths.js';
import { Shortfall } from '../../base/shortfall.js';
import { formatWeekHours, WEEK_HOURS } from '../../base/values/availability-values.js';
import { toLocalMs } from '../../base/values/time-zone.js';
import { HOUR_MS } from '../../base/values/units.js';
import type { UserView } from '../../catalog/permissions/user-view.js';
import { ROOT_FOLDER } from '../../catalog/schema.js';
import {
  type AvailabilityReport,
  DEFAULT_POLICY,
  type FolderPolicy,
  type HourAvailability,
} from '../../protocol/availability.js';
import type { Needed } from '../../protocol/status.js';
import { alwaysOnNodes } from '../placement/cluster-layout.js';
import type { HealthScan, ScanParts } from '../repair/health-scan.js';
import {
  adviseOnDownMachines,
  adviseOnNights,
  adviseOnOverhead,
  judgeTarget,
  type TargetVerdict,
} from './advice.js';
import { CostlyAnswers } from './costly-answer.js';
import { mean } from './forecast.js';
import { dayOf, groupBy, hourOfWeek, openRecords, shareOn } from './habits.js';
import { goalOf } from './lab-learner.js';
import { type Evidence, evidenceOf, type LabGoal } from './lab-plan.js';
import { isOpenHour } from './open-hours.js';
import { describePolicy, type Folder, namesOf } from './policy-cost.js';
import { replay, type UnreadableFiles, unreadableFiles } from './readable-files.js';

/** How many entries of the root are looked at to find a folder to give advice on. */
const MAX_TOP_ENTRIES = 1000;
/** How many unreadable packs are looked into to name the machines that they need. */
const MAX_NEEDING_PACKS = 2000;

/** What the records say, whatever the path. */
interface LabView {
  goal: LabGoal;
  evidence: Evidence;
  verdict: TargetVerdict | undefined;
}

export class AvailabilityReporter {
  readonly #labs: CostlyAnswers<LabView>;
  readonly #weeks: CostlyAnswers<HourAvailability[]>;
  readonly #counts: CostlyAnswers<UnreadableFiles>;

  constructor(private readonly parts: ScanParts) {
    this.#labs = new CostlyAnswers(parts.clock);
    this.#weeks = new CostlyAnswers(parts.clock);
    this.#counts = new CostlyAnswers(parts.clock);
  }

  /** The files at or below an entry that cannot be read, by this scan. */
  unreadable(top: number, healthScan: HealthScan): Promise<UnreadableFiles> {
    const count = (): Promise<UnreadableFiles> => unreadableFiles(this.parts, top, healthScan);
    if (healthScan.packs.unavailable === 0) return count();
    const state = `${this.parts.catalog.appliedSlot} ${[...healthScan.basis.up].join()} ${healthScan.packs.unavailable}`;
    return this.#counts.get(top, state, count);
  }

  /** The advice for a target that is missed. */
  async targetWarnings(): Promise<string[]> {
    return (await this.#lab()).verdict?.advice ?? [];
  }

  /** Whether it is now within the open hours. Undefined while they are not known. It needs no leader. */
  async inOpenHours(): Promise<boolean | undefined> {
    const { catalog, time } = this.parts;
    const { goal, evidence } = await this.#lab();
    const localMs = toLocalMs(catalog.settings.get('timezone'), time.nowMs());
    return isOpenHour(Math.floor(localMs / HOUR_MS), goal.hours, evidence);
  }

  async report(
    folder: Folder,
    policy: FolderPolicy,
    healthScan: HealthScan,
    view: UserView,
  ): Promise<AvailabilityReport> {
    const { catalog, presence } = this.parts;
    const { goal, evidence, verdict } = await this.#lab();
    const { files, packs } = await this.unreadable(folder.number, healthScan);
    const week = await this.#weeks.get(folder.number, `${catalog.appliedSlot}`, () =>
      this.#week(folder.number, evidence),
    );
    const isWholeWeek = spanOf(evidence) + 1 >= WEEK_HOURS;
    const readableIn = (isOpen: boolean): number | undefined => {
      // After a whole week, an hour with no record is one in which the lab is switched off.
      const shares = week.flatMap((hour) =>
        hour.isOpen === isOpen ? (hour.readable ?? (isWholeWeek ? 0 : [])) : [],
      );
      return shares.length > 0 ? mean(shares) : undefined;
    };
    const isAlwaysReadable = week.every(({ readable = 0 }) => readable >= 1 - goal.allowedMiss);
    const subject = isAlwaysReadable ? undefined : this.#subjectOf(folder, policy, view);
    const nights = subject && adviseOnNights(this.parts, subject, evidence);
    const staying = alwaysOnNodes(catalog);
    const down = staying.filter(({ id }) => !presence.isUp(id));
    return {
      path: folder.path,
      policy,
      files,
      needed: this.#needed(packs),
      target: 1 - goal.allowedMiss,
      hours:
        goal.hours !== 'auto' || evidence.isEnough ? formatWeekHours(evidence.hours) : undefined,
      areHoursLearnt: goal.hours === 'auto',
      timeZone: catalog.settings.get('timezone'),
      recordedDays: groupBy(evidence.ordinary, dayOf).size,
      readableInHours: readableIn(true),
      readableOtherwise: readableIn(false),
      meetsTarget: verdict?.meetsTarget,
      week,
      alwaysOn: namesOf(staying),
      alwaysOnDown: down.length > 0 ? namesOf(down) : undefined,
      advice: [
        ...adviseOnDownMachines(down),
        ...(verdict?.advice ?? []),
        ...adviseOnOverhead(this.parts),
        ...(nights === undefined ? [] : [nights]),
      ],
    };
  }

  #lab(): Promise<LabView> {
    const { catalog } = this.parts;
    const { lab, settings, nodes } = catalog;
    const state = JSON.stringify([
      lab.latestHour(),
      lab.plan(),
      settings.all(),
      nodes.active().length,
    ]);
    return this.#labs.get(0, state, () => {
      const goal = goalOf(catalog);
      const evidence = evidenceOf(lab.hours(), goal);
      const verdict = evidence.isEnough ? judgeTarget(this.parts, evidence, goal) : undefined;
      return Promise.resolve({ goal, evidence, verdict });
    });
  }

  async #week(top: number, { ordinary, hours }: Evidence): Promise<HourAvailability[]> {
    const open = new Set(openRecords(ordinary, hours));
    // A holiday says nothing of an open hour.
    const records = ordinary.filter((one) => !hours[hourOfWeek(one.hour)] || open.has(one));
    const shares = await replay(this.parts, top, records);
    const replayed = records.map((record, at) => ({ record, readable: shares[at] ?? 0 }));
    const byHour = groupBy(replayed, ({ record }) => hourOfWeek(record.hour));
    return hours.map((isOpen, hour) => {
      const all = byHour.get(hour);
      return {
        isOpen,
        machinesOn: all && mean(all.map(({ record }) => shareOn(record))),
        readable: all && mean(all.map(({ readable }) => readable)),
      };
    });
  }

  /** The folder to give advice on: the one asked for, or for the root the largest below it that is not always there. */
  #subjectOf(folder: Folder, policy: FolderPolicy, view: UserView): FolderPolicy | undefined {
    const { tree, policies } = this.parts.catalog;
    if (tree.row(folder.number).type !== 'directory') return undefined;
    if (folder.number !== ROOT_FOLDER || policy.available === 'always') return policy;
    const [largest] = tree
      .children(ROOT_FOLDER, MAX_TOP_ENTRIES)
      .filter(({ type, size }) => type === 'directory' && size > 0)
      .map(({ number, name }) => ({ number, path: childPath('/', name) }))
      .filter(({ path }) => view.mayRead(path))
      .map((top) =>
        describePolicy(this.parts, top, policies.above(top.number) ?? DEFAULT_POLICY, undefined),
      )
      .filter(({ available, lacks }) => available !== 'always' || lacks !== undefined)
      .sort(
        (a, b) =>
          Number(b.lacks !== undefined) - Number(a.lacks !== undefined) || b.bytes - a.bytes,
      );
    return largest;
  }

  #needed(packs: Set<number>): Needed | undefined {
    const { catalog, presence } = this.parts;
    const shortfall = new Shortfall((id) => catalog.nodes.get(id)?.replacement);
    const stride = Math.ceil(packs.size / MAX_NEEDING_PACKS);
    for (const number of [...packs].filter((_, at) => at % stride === 0)) {
      const { k = 0, shards = [] } = catalog.packs.facts(number, 1)[0] ?? {};
      const valid = shards.flatMap(({ node, isInvalid }) =>
        isInvalid || catalog.nodes.get(node)?.standing === 'removed' ? [] : node,
      );
      const absent = valid.filter((node) => !presence.isUp(node));
      const lacking = k - (valid.length - absent.length);
      if (lacking > 0 && absent.length >= lacking) shortfall.add(absent, lacking);
    }
    const remedy = shortfall.remedy();
    return (
      remedy && { ...remedy, of: remedy.of.flatMap((id) => catalog.nodes.get(id)?.name ?? []) }
    );
  }
}

function spanOf({ ordinary }: Evidence): number {
  return (ordinary.at(-1)?.hour ?? 0) - (ordinary[0]?.hour ?? 0);
}
