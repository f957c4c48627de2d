/** On a member: who a caller is, and what the catalog lets them see. */
import { LanStoreError } from '../base/errors.js';
import { toLocalMs } from '../base/time-zone.js';
import { formatDuration } from '../base/units.js';
import { Gate } from '../catalog/gate.js';
import type { Actor } from '../catalog/people.js';
import { View } from '../catalog/view.js';
import type { Peer } from '../mcast/channel.js';
import { checkAdmin, isAdmin, type Moment } from '../security/access.js';
import { notLeader } from './consensus.js';
import type { Context } from './context.js';
import { readyToRead } from './ordering.js';
import type { Doorman } from './service.js';
import { checkNotRemoved } from './twins.js';

export interface Reader {
  actor: Actor;
  gate: Gate;
  view: View;
}

/** A certificate gets a device no further than the door: the catalog says whose it is. */
export function actorOf({ catalog: { people } }: Context, { key }: Pick<Peer, 'key'>): Actor {
  return people.actor(people.deviceWith(key));
}

export function momentNow({ catalog, time }: Context): Moment {
  const zone = catalog.settings.get('timezone');
  return { localMs: toLocalMs(zone, time.nowMs()), zone };
}

/** Working out local time takes memory, so a cluster with no schedules does without. */
export function momentIfNeeded(context: Context): Moment | undefined {
  return context.catalog.grants.haveSchedules ? momentNow(context) : undefined;
}

/** Resolves once the catalog is fit to answer this caller's lookup. The reader is good until the next await. */
export async function readerFor(context: Context, peer: Peer, stale: boolean): Promise<Reader> {
  await readyToRead(context, stale);
  const actor = actorOf(context, peer);
  if (stale && !isAdmin(actor)) checkNotTooStale(context);
  const gate = new Gate(context.catalog, actor, momentIfNeeded(context));
  return { actor, gate, view: new View(context.catalog, gate) };
}

/** It bounds how long a right that was taken away can outlive that on a member that is cut off. */
function checkNotTooStale({ catalog, consensus, notes }: Context): void {
  const ageMs = notes.leaderlessMs;
  if (consensus.leader !== undefined || ageMs <= catalog.settings.durationMs('stale.limit')) return;
  throw new LanStoreError(
    'unavailable',
    `By its own clock this node has had no leader for ${formatDuration(ageMs)}, which is more than stale.limit, so only an admin may read. Switch on more nodes.`,
  );
}

export function doormanOf(context: Context): Doorman {
  const { catalog, consensus } = context;
  const check = (peer: Peer, needsAdmin: boolean): void => {
    const actor = actorOf(context, peer);
    if (needsAdmin) checkAdmin(actor);
  };
  return {
    explain(key) {
      const device = catalog.people.deviceWith(key);
      if (device) catalog.people.actor(device);
      checkNotRemoved(catalog.roster.nodeWith(key));
    },

    async admitUser(peer, needsAdmin, isStale) {
      try {
        check(peer, needsAdmin);
      } catch {
        // This catalog may only be behind.
        if (!isStale && !consensus.isLeading) throw notLeader();
        await readyToRead(context, isStale);
        check(peer, needsAdmin);
      }
    },

    onConsensus: (message, from) => consensus.receive(message, from),
  };
}
