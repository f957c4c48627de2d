/** The week as a heat map. It is a table in which each cell has its figure, so colour only repeats what the text says. */
import type { VNode } from 'preact';
import { formatShare } from '../../base/values/availability-values.js';
import { SHORT_DAY_NAMES } from '../../base/values/dates.js';
import { NO_RECORD_COUNTS, NO_RECORD_MEANS } from '../../base/availability-words.js';
import type { Report } from '../api.js';

type Hour = Report['week'][number];

const ALL_MARK = '✓';
const NO_RECORD_MARK = '–';
/** A share belongs to the first band whose least share it reaches. */
const BANDS = [
  { name: 'all', least: 1, sample: ALL_MARK, meaning: 'all files' },
  { name: 'nearly', least: 0.99, sample: '99', meaning: '99% or more' },
  { name: 'most', least: 0.5, sample: '50', meaning: '50% or more' },
  { name: 'few', least: 0, sample: '0', meaning: 'under 50%' },
];
const HOURS = Array.from({ length: 24 }, (_, hour) => String(hour).padStart(2, '0'));

export function Week({ report: { week, hours, timeZone } }: { report: Report }): VNode {
  const areHoursKnown = hours !== undefined;
  return (
    <div class="week">
      <table
        aria-label={`The percentage of files that can be read, by day and hour in ${timeZone}`}
      >
        <thead>
          <tr>
            <th scope="col">
              <span class="unseen">Day</span>
            </th>
            {HOURS.map((hour) => (
              <th key={hour} scope="col">
                {hour}
              </th>
            ))}
          </tr>
        </thead>
        <tbody>
          {SHORT_DAY_NAMES.map((name, day) => (
            <tr key={name}>
              <th scope="row">{name}</th>
              {week.slice(24 * day, 24 * (day + 1)).map((hour, at) => (
                <Cell
                  key={at}
                  when={`${name} ${HOURS[at] ?? ''}:00`}
                  hour={{ ...hour, isOpen: areHoursKnown && hour.isOpen }}
                />
              ))}
            </tr>
          ))}
        </tbody>
      </table>
      <ul aria-label="Legend">
        {BANDS.map(({ name, sample, meaning }) => (
          <li key={name}>
            <span class={`heat ${name}`} aria-hidden="true">
              {sample}
            </span>
            {meaning}
          </li>
        ))}
        {areHoursKnown && (
          <li>
            <span class="heat open" />
            an open hour
          </li>
        )}
        <li>
          <span class="heat unrecorded" aria-hidden="true">
            {NO_RECORD_MARK}
          </span>
          no record: {NO_RECORD_MEANS}. {NO_RECORD_COUNTS}
        </li>
      </ul>
    </div>
  );
}

function Cell({ when, hour }: { when: string; hour: Hour }): VNode {
  const { readable, machinesOn = 0, isOpen } = hour;
  const band = BANDS.find(({ least }) => readable !== undefined && readable >= least);
  const facts =
    readable === undefined
      ? 'no record'
      : `${formatShare(readable)} of the files, with ${formatShare(machinesOn)} of the machines on`;
  const text = isOpen ? `open, ${facts}` : facts;
  return (
    <td
      class={`heat ${band?.name ?? 'unrecorded'} ${isOpen ? 'open' : ''}`}
      title={`${when}: ${text}`}
    >
      <span aria-hidden="true">{markOf(readable)}</span>
      <span class="unseen">{text}</span>
    </td>
  );
}

function markOf(readable: number | undefined): string {
  if (readable === undefined) return NO_RECORD_MARK;
  return readable >= 1 ? ALL_MARK : String(Math.floor(100 * readable + 1e-6));
}
