/**
 * A member's copy of the samples for the charts, at three resolutions: for the hour, the day and the month.
 *
 * It is kept outside the log, so that an idle cluster syncs nothing. Only a leader makes points, and a point never
 * changes, so two copies are merged by taking their union. Each span keeps a fixed number of points.
 */
import * as c from '../../base/codec.js';
import {
  type Coverage,
  type Point,
  pointCodec,
  type Sample,
  type Span,
  SPAN_NAMES,
  SPANS,
} from '../../protocol/monitoring.js';

const storedPoint = c.versioned('A sample', 1, pointCodec);
/** The span whose points are merged to make those of each span. */
const FINER = { hour: undefined, day: 'hour', month: 'day' } as const;

/** Where a member keeps its samples. Nothing waits for them to be durable. */
export interface SampleStore {
  samples(): Buffer[];
  /** Saves samples by key, and deletes those whose value is undefined. */
  saveSamples(changes: Map<string, Buffer | undefined>): void;
}

export class SampleHistory {
  readonly #points: Record<Span, Map<number, Point>> = {
    hour: new Map(),
    day: new Map(),
    month: new Map(),
  };

  constructor(private readonly store: SampleStore) {
    for (const stored of store.samples()) {
      const point = c.tryDecode(storedPoint, stored);
      if (point) this.#points[point.span].set(point.sample.atMs, point);
    }
  }

  has(span: Span, atMs: number): boolean {
    return this.#points[span].has(atMs);
  }

  /** The time of the last sample before `limitMs`, or 0 if there is none. */
  latestBefore(limitMs: number): number {
    return Math.max(0, ...[...this.#points.hour.keys()].filter((atMs) => atMs < limitMs));
  }

  /**
   * Adds the points that are new. A full span drops those furthest from now, including any from a clock that was ahead.
   */
  add(points: Point[], nowMs: number): void {
    const changes = new Map<string, Buffer | undefined>();
    for (const point of points) {
      const { span } = point;
      const { atMs } = point.sample;
      if (this.has(span, atMs) || stepOf(span, atMs) !== atMs) continue;
      this.#points[span].set(atMs, point);
      changes.set(`${span} ${atMs}`, c.encode(storedPoint, point));
    }
    if (changes.size === 0) return;
    for (const span of SPAN_NAMES) {
      const kept = this.#points[span];
      if (kept.size <= SPANS[span].points) continue;
      const nearest = [...kept.keys()].sort((a, b) => Math.abs(a - nowMs) - Math.abs(b - nowMs));
      for (const atMs of nearest.slice(SPANS[span].points)) {
        kept.delete(atMs);
        changes.set(`${span} ${atMs}`, undefined);
      }
    }
    this.store.saveSamples(changes);
  }

  /** On the leader: makes the coarser points whose steps have ended. */
  seal(nowMs: number): void {
    for (const span of SPAN_NAMES)
      this.add(
        this.#unsealed(span).filter(({ sample }) => sample.atMs < stepOf(span, nowMs)),
        nowMs,
      );
  }

  /** Oldest first, with the step that is under way. */
  read(span: Span, nowMs: number): Sample[] {
    const { stepMs, points } = SPANS[span];
    return this.#all(span)
      .map(({ sample }) => sample)
      .filter(({ atMs }) => atMs > nowMs - stepMs * points && atMs <= nowMs + stepMs)
      .slice(-points);
  }

  /** The ranges of time for which this copy has points. */
  coverage(): Coverage {
    const runs: Coverage = [];
    for (const span of SPAN_NAMES) {
      for (const atMs of [...this.#points[span].keys()].sort((a, b) => a - b)) {
        const run = runs.at(-1);
        if (run?.span === span && run.lastMs + SPANS[span].stepMs === atMs) run.lastMs = atMs;
        else runs.push({ span, firstMs: atMs, lastMs: atMs });
      }
    }
    return runs;
  }

  /** The points that a copy with this coverage lacks. */
  beyond(coverage: Coverage): Point[] {
    return SPAN_NAMES.flatMap((span) => {
      const runs = coverage.filter((run) => run.span === span);
      return [...this.#points[span].values()].filter(
        ({ sample: { atMs } }) => !runs.some((run) => run.firstMs <= atMs && atMs <= run.lastMs),
      );
    });
  }

  #all(span: Span): Point[] {
    return [...this.#points[span].values(), ...this.#unsealed(span)].sort(
      (a, b) => a.sample.atMs - b.sample.atMs,
    );
  }

  /** The points that this span lacks, worked out from the finer span. */
  #unsealed(span: Span): Point[] {
    const finer = FINER[span];
    const steps = new Map<number, Point>();
    for (const point of finer ? this.#all(finer) : []) {
      const atMs = stepOf(span, point.sample.atMs);
      if (this.has(span, atMs)) continue;
      const { weight, sample } = merged(steps.get(atMs), point);
      steps.set(atMs, { span, weight, sample: { ...sample, atMs } });
    }
    return [...steps.values()].map((point) => ({ ...point, sample: rounded(point.sample) }));
  }
}

/** The start of the span's step that contains this time. */
export function stepOf(span: Span, timeMs: number): number {
  return timeMs - (timeMs % SPANS[span].stepMs);
}

/** Rounds and caps a sample's fields so that they can be encoded, whatever the nodes have reported. */
export function rounded(sample: Sample): Sample {
  const whole = { ...sample };
  for (const field of Object.keys(whole) as (keyof Sample)[])
    whole[field] = Math.min(Number.MAX_SAFE_INTEGER, Math.round(whole[field]));
  return whole;
}

function merged(earlier: Point | undefined, later: Point): Point {
  if (!earlier) return later;
  const weight = earlier.weight + later.weight;
  const mean = (field: keyof Sample): number =>
    (earlier.sample[field] * earlier.weight + later.sample[field] * later.weight) / (weight || 1);
  const sample = {
    ...later.sample,
    readBytesPerSecond: mean('readBytesPerSecond'),
    writeBytesPerSecond: mean('writeBytesPerSecond'),
    repairBytesPerSecond: mean('repairBytesPerSecond'),
    nodesUp: Math.min(earlier.sample.nodesUp, later.sample.nodesUp),
  };
  return { ...later, weight, sample };
}
