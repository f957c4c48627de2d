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

/** Finds the nodes whose disks are not as their latest event says. One is made for each time that this node leads. */
export class DiskEvents {
  /** By node, so that the events are searched only once for each. */
  readonly #kinds = new Map<number, EventKind>();

  constructor(private readonly parts: ClusterView) {}

  /** `note` is false if it has no room for the event, which is then offered again. */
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

  /** For a member with no leader, which these disks may be the cause of. */
  unlogged(): EventDraft[] {
    const { presence } = this.parts;
    return presence.upNodes().flatMap(({ id, name }) => {
      const fault = presence.diskOf(id);
      const isNews = fault && this.#loggedKind(name) !== kindOf(fault);
      return isNews ? eventOf(name, fault) : [];
    });
  }

  /** Events go by names, and those before a removal are about an earlier node of this name. */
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
