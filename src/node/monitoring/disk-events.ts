/**
 * Turns the disk faults in the nodes' reports into events, for event-recorder.ts. A node gets an event only when its
 * disk differs from its latest event. The state is a cache of those events, and is made anew at each change of leader.
 */
import type { DiskFault } from '../../protocol/disk.js';
import type { ClusterEvent, EventKind } from '../../protocol/monitoring.js';
import { describeDisk } from '../disk/disk-messages.js';
import type { ClusterView } from '../log/cluster-view.js';

export type EventDraft = Omit<ClusterEvent, 'atMs'>;

const DISK_EVENT_KINDS: EventKind[] = [
  'disk-full',
  'disk-read-only',
  'disk-failing',
  'disk-slow',
  'disk-missing',
  'disk-well',
];

export class DiskEvents {
  /** The kind of each node's latest disk event, so that the catalog is searched only once for each node. */
  readonly #kinds = new Map<number, EventKind>();

  constructor(private readonly parts: ClusterView) {}

  /** Passes each change to `note`. If that returns false for lack of room, the change is passed again next time. */
  review(note: (event: EventDraft) => boolean): void {
    const { presence } = this.parts;
    for (const { id, name } of presence.upNodes()) {
      if (!presence.reportOf(id)) continue;
      const fault = presence.diskOf(id);
      const kind = kindOf(fault);
      const known = this.#kinds.get(id) ?? this.#loggedKind(name);
      this.#kinds.set(id, kind === known || note(eventOf(name, fault)) ? kind : known);
    }
  }

  /** The faults that have no event yet. A member with no leader shows them, since they may be why there is none. */
  unlogged(): EventDraft[] {
    const { presence } = this.parts;
    return presence.upNodes().flatMap(({ id, name }) => {
      const fault = presence.diskOf(id);
      const isNews = fault && this.#loggedKind(name) !== kindOf(fault);
      return isNews ? eventOf(name, fault) : [];
    });
  }

  /** Events name their node, so those from before a removal are about an earlier node of the same name. */
  #loggedKind(name: string): EventKind {
    const kind = this.parts.catalog.events.latest([...DISK_EVENT_KINDS, 'node-removed'], name);
    return kind === undefined || kind === 'node-removed' ? 'disk-well' : kind;
  }
}

function kindOf(fault: DiskFault | undefined): EventKind {
  return `disk-${fault?.kind ?? 'well'}`;
}

function eventOf(node: string, fault: DiskFault | undefined): EventDraft {
  const message = fault ? describeDisk(node, fault) : `The disk of ${node} works again.`;
  return { level: fault ? 'warning' : 'info', kind: kindOf(fault), message, node };
}
