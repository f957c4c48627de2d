/** Whether an hour is one of the lab's open hours, as a pure function of the setting and the recorded hours. */
import { WEEK_HOURS } from '../../base/values/availability-values.js';
import { hourOfWeek } from './habits.js';
import type { Evidence, LabGoal } from './lab-plan.js';

/**
 * `hour` counts from 1970 in the cluster's time zone. Undefined while the answer is not known. Alerts are silenced
 * outside the open hours, so a day of the week that has not been seen yet must not pass for a closed one.
 */
export function isOpenHour(
  hour: number,
  setting: LabGoal['hours'],
  { hours, isEnough, ordinary }: Evidence,
): boolean | undefined {
  if (setting !== 'auto') return setting[hourOfWeek(hour)];
  if (!isEnough) return undefined;
  const hasSeenWeek = hour - (ordinary[0]?.hour ?? hour) >= WEEK_HOURS;
  if (hasSeenWeek) return hours[hourOfWeek(hour)];
  const isOpenOnSomeDay = hours.some((isOpen, at) => isOpen && at % 24 === hour % 24);
  return isOpenOnSomeDay ? undefined : false;
}
