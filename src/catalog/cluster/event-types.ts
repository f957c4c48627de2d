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
  /** By the cluster's time. */
  atMs: number;
  level: 'info' | 'warning' | 'danger';
  kind: EventKind;
  /** A sentence. */
  message: string;
  /** The name of the node that it is about. */
  node?: string | undefined;
}
