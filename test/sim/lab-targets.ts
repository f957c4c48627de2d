/** The labs of the model, and what the default settings must achieve in each. */
import type { LabOptions, WeekResult } from './lab-week.js';

export interface Lab {
  name: string;
  options: Omit<LabOptions, 'seed'>;
  /** The least shares of readable files, by day and at other times, and the most disk. */
  day: number;
  rest?: number;
  disk: number;
}

export const LABS: Lab[] = [
  {
    name: 'mostly left on',
    options: { alwaysOn: 20, usedShare: 0.9, leftOnShare: 0.9 },
    day: 0.999,
    rest: 0.999,
    disk: 1.5,
  },
  {
    name: 'off at night, 20 stay on',
    options: { alwaysOn: 20, usedShare: 0.9, leftOnShare: 0, hasAlwaysFolder: true },
    day: 0.999,
    disk: 1.6,
  },
  {
    name: 'all off at night',
    options: { alwaysOn: 0, usedShare: 0.9, leftOnShare: 0 },
    day: 0.999,
    disk: 1.6,
  },
  {
    name: 'all off at night, 70% used a day',
    options: { alwaysOn: 0, usedShare: 0.7, leftOnShare: 0 },
    day: 0.99,
    disk: 2,
  },
];

export function missedTargets(lab: Lab, result: WeekResult): string[] {
  const { readable, writable } = result;
  const night = lab.options.hasAlwaysFolder ? 0.999 : 0;
  const atLeast = (name: string, value: number, least = 0) =>
    least === 0 || value >= least ? [] : `${name} is ${value.toFixed(4)}, below ${least}`;
  const atMost = (name: string, value: number, most: number) =>
    value <= most ? [] : `${name} is ${value.toFixed(3)}, above ${most}`;
  return [
    atLeast('readable by day', readable.all.day, lab.day),
    atLeast('readable by day, large files', readable.large.day, lab.day),
    atLeast('readable otherwise', readable.all.rest, lab.rest),
    atLeast('readable otherwise, large files', readable.large.rest, lab.rest),
    atLeast('the always folder otherwise', readable.always.rest, night),
    atLeast('the always folder otherwise, large files', readable.alwaysLarge.rest, night),
    atLeast('writable otherwise', writable.rest, night),
    atMost('disk', result.disk, lab.disk),
    atMost('repair', result.repairReads, 1),
    atMost('recodings', result.codes.length, 1),
    atMost('lost files', result.lostFiles, 0),
  ].flat();
}
