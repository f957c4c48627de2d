/**
 * What the cluster knows of its machines' habits: which were on in each hour, and the plan that the leader has drawn
 * from that (src/node/availability). Below protocol level 2 there are no hours, and the plan is empty.
 */
import { WEEK_HOURS } from '../../base/values/availability-values.js';
import type { Sql } from '../../persist/sqlite/sql.js';
import type { LabPlan } from '../../protocol/availability.js';
import type { ProtocolLevel } from './protocol-level.js';

/** Longer than a summer holiday, so that the weeks before it are still known when it ends. */
const KEPT_HOURS = 16 * WEEK_HOURS;

export const EMPTY_PLAN: LabPlan = { markedAlwaysOn: [], learntAlwaysOn: [], seldomOn: [] };

/** The ids of the active machines that were on and off at half past an hour. */
export interface HourRecord {
  /** Hours since 1970 by the clocks of the cluster's time zone. */
  hour: number;
  on: number[];
  off: number[];
}

export class Lab {
  constructor(
    private readonly sql: Sql,
    private readonly level: ProtocolLevel,
  ) {}

  plan(): LabPlan {
    if (this.level.current < 2) return EMPTY_PLAN;
    const json = this.sql.value<string>('SELECT lab_plan FROM cluster');
    return json === undefined ? EMPTY_PLAN : (JSON.parse(json) as LabPlan);
  }

  setPlan(plan: LabPlan): void {
    this.sql.run('UPDATE cluster SET lab_plan = ?', JSON.stringify(plan));
  }

  latestHour(): number | undefined {
    if (this.level.current < 2) return undefined;
    return this.sql.value<number>('SELECT max(hour) AS hour FROM hours');
  }

  /** All records, the oldest first. */
  hours(): HourRecord[] {
    if (this.level.current < 2) return [];
    return this.sql
      .all<{ hour: number; up: string; down: string }>(
        'SELECT hour, up, down FROM hours ORDER BY hour',
      )
      .map(({ hour, up, down }) => ({
        hour,
        on: JSON.parse(up) as number[],
        off: JSON.parse(down) as number[],
      }));
  }

  /** Also drops the records of later hours, which come from a clock that was wrong. */
  noteHour({ hour, on, off }: HourRecord): void {
    this.sql.run('DELETE FROM hours WHERE hour >= ? OR hour <= ?', hour, hour - KEPT_HOURS);
    this.sql.run(
      'INSERT INTO hours VALUES (?, ?, ?)',
      hour,
      JSON.stringify(on),
      JSON.stringify(off),
    );
  }
}
