import type { VNode } from 'preact';
import { useEffect, useLayoutEffect, useRef, useState } from 'preact/hooks';
import uPlot from 'uplot';
import { present } from '../../base/errors.js';
import type { ApiOutput } from '../api.js';
import { useObservable } from '../state/observable.js';
import { formatRecent } from '../format.js';
import { isDark } from '../state/theme.js';

type ChartSample = ApiOutput<'history'>[number];

export interface ChartKind {
  title: string;
  format: (value: number) => string;
  /** The first line is drawn solid and filled, and the second dashed. */
  lines: { label: string; field: keyof ChartSample }[];
}

const HEIGHT_PX = 130;
const MIN_AXIS_MAX = 1024;
/** Powers of two, so that the ticks are round in KiB, MiB and so on. */
const TICK_STEPS = Array.from({ length: 56 }, (_, power) => 2 ** power);
/** Samples that are this many times further apart than usual had an outage between them, and are drawn with a gap. */
const GAP_FACTOR = 5;

export function Chart({ kind, samples }: { kind: ChartKind; samples: ChartSample[] }): VNode {
  const element = useRef<HTMLDivElement>(null);
  const plot = useRef<uPlot | undefined>(undefined);
  const [pointed, setPointed] = useState<number>();
  const dark = useObservable(isDark);
  const rows = withGaps(samples);

  useLayoutEffect(() => {
    const host = present(element.current);
    const made = (plot.current = new uPlot(
      optionsFor(kind, host, setPointed),
      [[], ...kind.lines.map(() => [])],
      host,
    ));
    const observer = new ResizeObserver(() =>
      made.setSize({ width: host.clientWidth, height: HEIGHT_PX }),
    );
    observer.observe(host);
    return () => {
      observer.disconnect();
      made.destroy();
    };
  }, [kind, dark]);
  useEffect(
    () =>
      plot.current?.setData([
        rows.map(({ atMs }) => atMs / 1000),
        ...kind.lines.map(({ field }) => rows.map((row) => row[field] ?? null)),
      ]),
    [samples, dark],
  );

  const shown = present(rows[pointed ?? -1] ?? rows.at(-1));
  const peaks = kind.lines.map(
    ({ label, field }) =>
      `${label} at most ${kind.format(Math.max(...samples.map((one) => one[field])))}`,
  );
  return (
    <figure class="chart">
      <figcaption>
        <strong>{kind.title}</strong>{' '}
        {pointed !== undefined && <span class="muted">{formatRecent(shown.atMs)}</span>}
        <span class="legend">
          {kind.lines.map(({ label, field }) => (
            <span key={field}>
              {label} {shown[field] === undefined ? '–' : kind.format(shown[field])}
            </span>
          ))}
        </span>
      </figcaption>
      <div ref={element} role="img" aria-label={`${kind.title}: ${peaks.join(', ')}`} />
    </figure>
  );
}

function withGaps(samples: ChartSample[]): (Partial<ChartSample> & { atMs: number })[] {
  const pauses = samples.map(({ atMs }, at) => atMs - (samples[at - 1]?.atMs ?? atMs));
  const usualMs = present(pauses.toSorted((a, b) => a - b)[pauses.length >> 1]);
  return samples.flatMap((sample, at) =>
    present(pauses[at]) > GAP_FACTOR * usualMs
      ? [{ atMs: sample.atMs - usualMs }, sample]
      : [sample],
  );
}

function optionsFor(
  { lines, format }: ChartKind,
  host: HTMLElement,
  onPoint: (at: number | undefined) => void,
): uPlot.Options {
  const style = getComputedStyle(host);
  const colour = (name: string): string => style.getPropertyValue(`--${name}`);
  const axis = {
    stroke: colour('muted'),
    font: `11px ${style.fontFamily}`,
    ticks: { show: false },
    gap: 4,
  };
  return {
    width: host.clientWidth,
    height: HEIGHT_PX,
    padding: [8, 24, 0, 0],
    legend: { show: false },
    cursor: { y: false, drag: { x: false, y: false } },
    scales: { y: { range: (_, __, max) => [0, Math.max(MIN_AXIS_MAX, 1.1 * max)] } },
    axes: [
      {
        ...axis,
        size: 22,
        space: 70,
        grid: { show: false },
        values: (_, ticks, __, ___, step) => ticks.map((tick) => formatTick(tick, step)),
      },
      {
        ...axis,
        size: 66,
        incrs: TICK_STEPS,
        grid: { stroke: colour('line'), width: 1 },
        values: (_, ticks) => ticks.map((tick) => format(tick).replace('.0', '')),
      },
    ],
    series: [
      {},
      ...lines.map((_, at) => ({
        width: 2,
        points: { show: false },
        ...(at === 0
          ? { stroke: colour('info'), fill: colour('info-soft') }
          : { stroke: colour('second'), dash: [5, 4] }),
      })),
    ],
    hooks: { setCursor: [({ cursor }) => onPoint(cursor.idx ?? undefined)] },
  };
}

function formatTick(seconds: number, stepSeconds: number): string {
  const time = { hour: '2-digit', minute: '2-digit', hourCycle: 'h23' } as const;
  return new Date(1000 * seconds).toLocaleString(
    undefined,
    stepSeconds >= 86_400
      ? { month: 'short', day: 'numeric' }
      : { ...time, second: stepSeconds < 60 ? '2-digit' : undefined },
  );
}
