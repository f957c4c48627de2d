/**
 * The leader's answer to where an upload's next pack goes: its policy, its placement group, its code and its machines.
 *
 * A client names the path that it writes, and the group of the packs before. One of release 0.1 names neither, so
 * `UploadPlacement` remembers the group of each connection, and that client's packs stay together too.
 */
import { LanStoreError } from '../../base/errors.js';
import { MINUTE_MS } from '../../base/values/units.js';
import type { NodeRecord } from '../../catalog/cluster/nodes.js';
import type { Connection } from '../../mcast/connection.js';
import { type Assignment, DEFAULT_POLICY } from '../../protocol/availability.js';
import type { RequestOf } from '../../protocol/calls.js';
import { diskRemedies } from '../disk/disk-messages.js';
import type { ClusterView } from '../log/cluster-view.js';
import { groupOf, layoutBasisOf, rankingOf } from '../placement/cluster-layout.js';
import { layoutOf } from '../placement/layout.js';
import { type Candidate, chooseGroup, place, type Placement } from '../placement/place.js';
import { freeForUploads } from '../placement/space.js';
import type { Runtime } from '../runtime.js';
import { checkWritable } from './acknowledgement.js';
import { namesOrRoot } from './margins.js';

/** A connection that has placed no pack for this long is taken to begin another upload. */
const UPLOAD_PAUSE_MS = MINUTE_MS;

type UploadNode = NodeRecord & Candidate;

interface UploadPlace extends Placement<UploadNode> {
  assignment: Assignment;
  furtherParity: number;
}

export class UploadPlacement {
  readonly #unnamed = new WeakMap<Connection, { group: number; atMs: number }>();

  constructor(private readonly parts: ClusterView & Runtime) {}

  /** Throws if too few machines are up, or have room, for the least margin of the policy. */
  place(request: RequestOf<'placePack'>, connection: Connection): UploadPlace {
    const { catalog, presence, random, clock } = this.parts;
    const { bytes: packBytes, avoid, path } = request;
    const policy = path === undefined ? DEFAULT_POLICY : catalog.policies.at(namesOrRoot(path));
    const layout = layoutOf(layoutBasisOf(catalog), policy);
    checkWritable(this.parts, layout.minMargin);
    presence.recheck(avoid);

    const candidates = this.#candidates(avoid);
    // Faulty disks are avoided only while they are a minority, or narrow packs would fill the few healthy ones.
    const healthy = candidates.filter(({ id }) => !presence.diskOf(id));
    const avoidsSome = healthy.length < candidates.length && 2 * healthy.length > candidates.length;
    const task = { candidates, ranking: rankingOf(catalog), layout, packBytes, random };
    const group = chooseGroup(task, this.#presentGroup(request, connection));
    const placement =
      (avoidsSome ? place({ ...task, candidates: healthy }, group, layout.margin) : undefined) ??
      place(task, group, layout.minMargin);
    if (!placement) throw this.#refusal(candidates, layout.minMargin);

    if (path === undefined) this.#unnamed.set(connection, { group, atMs: clock.nowMs() });
    const furtherParity = Math.max(0, placement.code.m - layout.margin);
    return { ...placement, assignment: { group, policy }, furtherParity };
  }

  /** The assignment of the packs of a client that names none. */
  assignmentFor(connection: Connection): Assignment | undefined {
    const { group } = this.#unnamed.get(connection) ?? {};
    return group === undefined ? undefined : { group, policy: DEFAULT_POLICY };
  }

  #presentGroup(
    { path, group, follows }: RequestOf<'placePack'>,
    connection: Connection,
  ): number | undefined {
    const { catalog, clock } = this.parts;
    if (path === undefined) {
      const last = this.#unnamed.get(connection);
      return last && clock.nowMs() - last.atMs < UPLOAD_PAUSE_MS ? last.group : undefined;
    }
    if (group !== undefined || !follows) return group;
    const version = catalog.tree.find(namesOrRoot(path))?.version;
    return version ? groupOf(catalog, catalog.history.get(version).content) : undefined;
  }

  #candidates(avoid: number[]): UploadNode[] {
    const { catalog, presence } = this.parts;
    const stored = catalog.packs.storedBytesByNode();
    return presence
      .upNodes()
      .filter(({ id, standing }) => standing === 'active' && !avoid.includes(id))
      .map((node) => {
        const space = presence.spaceOf(node, stored);
        return { ...node, capacityBytes: space.capacityBytes, freeBytes: freeForUploads(space) };
      });
  }

  #refusal(candidates: UploadNode[], margin: number): LanStoreError {
    if (candidates.length <= margin)
      return new LanStoreError(
        'unavailable',
        `A write needs ${margin + 1} nodes that take its data.`,
      );
    const disks = candidates.map(({ id, name }) => ({
      name,
      disk: this.parts.presence.diskOf(id),
    }));
    const remedies = [
      ...diskRemedies(disks),
      'Add a node, free some disk on the nodes, or raise their --capacity; see "lanstore df".',
    ];
    return new LanStoreError(
      'no-space',
      `The cluster is full: a write needs room on ${margin + 1} of its nodes. ${remedies.join(' ')}`,
    );
  }
}
