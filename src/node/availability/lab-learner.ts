/**
 * Keeps the catalog's picture of the lab up to date, on the leader: it records at half past each hour which machines
 * are on, notes which run with `--always-on`, and revises the plan (lab-plan.ts) after each record or change of a
 * setting.
 *
 * `LabLearner` remembers only what it last planned for, so a new leader goes on from the catalog.
 */
import { isDeepStrictEqual } from 'node:util';
import { CODECS } from '../../base/codes.js';
import {
  parseOverhead,
  parseTarget,
  parseWeekHours,
} from '../../base/values/availability-values.js';
import { toLocalMs } from '../../base/values/time-zone.js';
import { HOUR_MS, MINUTE_MS } from '../../base/values/units.js';
import type { Catalog } from '../../catalog/catalog.js';
import { autoMargin } from '../../catalog/cluster/settings.js';
import type { LabPlan } from '../../protocol/availability.js';
import type { Command } from '../../protocol/commands.js';
import { defaultLayout } from '../placement/cluster-layout.js';
import { overheadOf } from '../placement/layout.js';
import { Job, type Worker, type WorkerParts } from '../worker.js';
import { readyToLead, submit, type WriteParts } from '../writes/acknowledgement.js';
import { type LabGoal, nextPlan } from './lab-plan.js';

/** The seconds between two looks at the marks and the settings, and between two looks at the time. */
const REVIEW_SECONDS = 3;
const CLOCK_SECONDS = 30;
/** A new leader records no hour for this long, since not all machines that are on may have found it yet. */
const SETTLING_MS = MINUTE_MS;
const GOAL_SETTINGS = [
  'availability.target',
  'availability.hours',
  'overhead.max',
  'codec',
] as const;

export class LabLearner implements Worker {
  readonly job: Job;
  /** The settings and the latest hour that the plan was last revised for. */
  #plannedFor: string | undefined;

  constructor(private readonly parts: WriteParts & WorkerParts) {
    this.job = new Job(parts, 'lab-plan', "Cannot record the machines' hours");
  }

  tick(second: number): void {
    const { consensus, catalog } = this.parts;
    if (second % REVIEW_SECONDS !== 0 || !consensus.isLeading || catalog.protocolLevel.current < 2)
      return;
    const hour = second % CLOCK_SECONDS === 0 ? this.#dueHour() : undefined;
    if (hour !== undefined) this.job.start(() => this.#record(hour));
    else if (this.#isPlanOutdated()) this.job.start(() => this.#revise());
  }

  /** Resolves once the plan has the marks of the machines that have reported, for a caller that depends on them. */
  async catchUp(): Promise<void> {
    const { consensus, catalog } = this.parts;
    if (consensus.isLeading && catalog.protocolLevel.current >= 2 && this.#isPlanOutdated())
      await this.job.run(() => this.#revise());
  }

  #dueHour(): number | undefined {
    const { catalog, presence, time } = this.parts;
    const localMs = toLocalMs(catalog.settings.get('timezone'), time.nowMs());
    const hour = Math.floor(localMs / HOUR_MS);
    const isDue = localMs % HOUR_MS >= HOUR_MS / 2 && presence.ledMs >= SETTLING_MS;
    return isDue && hour !== catalog.lab.latestHour() ? hour : undefined;
  }

  async #record(hour: number): Promise<void> {
    const { catalog, presence } = this.parts;
    const ids = catalog.nodes.active().map(({ id }) => id);
    const on = ids.filter((id) => presence.isUp(id));
    const off = ids.filter((id) => !presence.isUp(id));
    await submit(this.parts, { kind: 'noteHour', hour, on, off }, 'quorum');
  }

  #isPlanOutdated(): boolean {
    const plan = this.parts.catalog.lab.plan();
    return (
      this.#plannedFor !== this.#basis() ||
      !isDeepStrictEqual(this.#marked(plan), plan.markedAlwaysOn)
    );
  }

  #basis(): string {
    const { catalog } = this.parts;
    return `${catalog.lab.latestHour() ?? ''} ${goalSettingsOf(catalog)}`;
  }

  /** A machine that has not reported to this leader keeps its mark. */
  #marked({ markedAlwaysOn }: LabPlan): number[] {
    const { catalog, presence } = this.parts;
    return catalog.nodes.enrolled().flatMap(({ id }) => {
      const report = presence.reportOf(id);
      return (report ? report.isAlwaysOn : markedAlwaysOn.includes(id)) ? id : [];
    });
  }

  async #revise(): Promise<void> {
    const { parts } = this;
    const { catalog } = parts;
    await readyToLead(parts);
    const basis = this.#basis();
    const former = catalog.lab.plan();
    const marked = { ...former, markedAlwaysOn: this.#marked(former) };
    const plan =
      basis === this.#plannedFor ? marked : nextPlan(marked, catalog.lab.hours(), goalOf(catalog));
    if (!isDeepStrictEqual(plan, former))
      await submit(parts, { kind: 'setLabPlan', plan }, 'quorum');
    this.#plannedFor = basis;
    if (!isDeepStrictEqual(plan.code, former.code) && catalog.settings.get('code') === 'auto')
      await submit(parts, this.#codeEvent(plan), 'quorum');
  }

  #codeEvent({ code = { k: 1, m: 0 } }: LabPlan): Command {
    const overhead = Number(overheadOf(code).toFixed(2));
    const message = `By the machines' hours, the code auto is now ${code.k}+${code.m}, which takes ${overhead} times the size of the files. See "lanstore availability".`;
    const atMs = this.parts.time.nowMs();
    return { kind: 'noteEvents', events: [{ atMs, level: 'info', kind: 'setting', message }] };
  }
}

function goalSettingsOf({ settings }: Catalog): string {
  return GOAL_SETTINGS.map((key) => settings.get(key)).join(' ');
}

export function goalOf(catalog: Catalog): LabGoal {
  const { settings, nodes, packs } = catalog;
  const active = nodes.active();
  const { code } = defaultLayout(catalog);
  const { maxK, maxM } = CODECS[settings.get('codec') === 'ronomon' ? 'ronomon' : 'cauchy'];
  return {
    allowedMiss: 1 - parseTarget(settings.get('availability.target')),
    hours: parseWeekHours(settings.get('availability.hours')),
    maxOverhead: parseOverhead(settings.get('overhead.max')),
    margin: autoMargin(active.length),
    maxCode: { k: maxK, m: maxM },
    // The shards' size stands in for the data's, whose sum would read every pack.
    dataBytes:
      [...packs.storedBytesByNode().values()].reduce((sum, bytes) => sum + bytes, 0) /
      overheadOf({ k: Math.max(1, code.k), m: code.m }),
    capacities: new Map(active.map(({ id, capacityBytes }) => [id, capacityBytes])),
    settings: goalSettingsOf(catalog),
  };
}
