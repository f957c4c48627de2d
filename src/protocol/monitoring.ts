/** The log of events, and the history for charts. */
import * as c from '../base/codec.js';
import { HOUR_MS, MINUTE_MS, SECOND_MS } from '../base/values/units.js';

/** A later release may add kinds. */
export type EventKind =
  | 'node-joined'
  | 'node-up'
  | 'node-restarted'
  | 'node-down'
  | 'node-shut-down'
  | 'node-draining'
  | 'node-drained'
  | 'node-undrained'
  | 'node-removed'
  | 'node-replaced'
  | 'node-reinstated'
  | 'leader'
  | 'quorum-lost'
  | 'quorum-back'
  | 'repair-begun'
  | 'repair-done'
  | 'scrub-begun'
  | 'scrub-done'
  | 'damage'
  | 'metadata'
  | 'fork'
  | 'disk-full'
  | 'disk-read-only'
  | 'disk-failing'
  | 'disk-slow'
  | 'disk-missing'
  | 'disk-well'
  | 'recovery'
  | 'recovery-loss'
  | 'data-unreadable'
  | 'data-readable'
  | 'setting';

export interface ClusterEvent {
  /** When it happened, by the cluster's time. */
  atMs: number;
  level: 'info' | 'warning' | 'danger';
  kind: EventKind;
  /** A whole sentence, for users. */
  message: string;
  /** The name of the node that it is about. */
  node?: string | undefined;
}

/** The spans of time that charts show. The samples of each are computed from those of the one before it. */
export const SPANS = {
  hour: { stepMs: 10 * SECOND_MS, points: 360 },
  day: { stepMs: 5 * MINUTE_MS, points: 288 },
  month: { stepMs: 2 * HOUR_MS, points: 360 },
};
export type Span = keyof typeof SPANS;
export const SPAN_NAMES = ['hour', 'day', 'month'] as const;
export const MAX_SAMPLES = SPAN_NAMES.reduce((sum, span) => sum + SPANS[span].points, 0);

/** One step of a span. There is none for a time without a leader. */
export interface Sample {
  /** The start of its step. */
  atMs: number;
  /** The capacity of all nodes, up or down. This and the other sizes are the last values of the step. */
  capacityBytes: number;
  usedBytes: number;
  logicalBytes: number;
  /** The rates are averages over the step. They count the bytes of shards, so writes include their parity. */
  readBytesPerSecond: number;
  writeBytesPerSecond: number;
  repairBytesPerSecond: number;
  repairBytesLeft: number;
  /** The lowest number of nodes that were up during the step. */
  nodesUp: number;
}

export const eventCodec: c.Codec<ClusterEvent> = c.struct({
  atMs: c.uint,
  level: c.oneOf('info', 'warning', 'danger'),
  kind: c.text(64) as c.Codec<EventKind>,
  message: c.text(4096),
  node: c.optional(c.text(256)),
});

export const span = c.oneOf(...SPAN_NAMES);
export const sample: c.Codec<Sample> = c.struct({
  atMs: c.uint,
  capacityBytes: c.uint,
  usedBytes: c.uint,
  logicalBytes: c.uint,
  readBytesPerSecond: c.uint,
  writeBytesPerSecond: c.uint,
  repairBytesPerSecond: c.uint,
  repairBytesLeft: c.uint,
  nodesUp: c.uint,
});

/** A sample with its span. `weight` is how many of the finest samples it stands for. */
export const pointCodec = c.struct({ span, weight: c.uint, sample });
export type Point = c.Infer<typeof pointCodec>;

/** The steps that a member has, as runs without gaps. */
export const coverage = c.list(c.struct({ span, firstMs: c.uint, lastMs: c.uint }), MAX_SAMPLES);
export type Coverage = c.Infer<typeof coverage>;
