/**
 * Tells whether some nodes can be shut down together: whether every file stays readable, and writes go on. It applies
 * the rule for writes (../writes/admission.ts) to the cluster without them, and changes and reserves nothing.
 *
 * `StopCheck` runs one check at a time, and yields between pages of packs, so that the leader stays responsive.
 */
import { throwIfAborted } from '../../base/abort.js';
import { LanStoreError } from '../../base/errors.js';
import { plural } from '../../base/values/units.js';
import type { NodeRecord } from '../../catalog/cluster/nodes.js';
import type { UserView } from '../../catalog/permissions/user-view.js';
import { MAX_COUNTED_FILES, type WriteNeed } from '../../protocol/status.js';
import { MAX_EXAMPLE_FILES, type StopReport } from '../../protocol/stop-report.js';
import { notLeader } from '../log/consensus.js';
import { wantedVoters } from '../membership/voter-policy.js';
import { nightVoters } from '../placement/cluster-layout.js';
import type { ScanParts } from '../repair/health-scan.js';
import { writeConditionsOf } from '../writes/acknowledgement.js';
import { type WriteConditions, writeNeedsOf } from '../writes/admission.js';
import { roomCheckOf } from './preview.js';
import { describeRefusingFolders } from './raised-margins.js';
import { applicable } from './verdict.js';

/** The packs that are looked at in one turn of the event loop. */
const PAGE_PACKS = 250;
/** The checks that may wait for their turn. */
const MAX_WAITING = 64;
/** A check begins again if another node goes down during it, and gives up after this many tries. */
const MAX_TRIES = 3;

const NEEDS: Record<WriteNeed['kind'], string> = {
  shards: 'machines that take data',
  catalog: 'machines that keep the catalog',
  votes: 'voters',
  room: 'machines that have room',
};

/** What would be unreadable. */
interface Loss {
  paths: Set<string>;
  /** Set if any pack is, even one that no present file uses. */
  hasPacks: boolean;
  /** Some of those packs are unreadable with the nodes up too. */
  hasBegun: boolean;
}

export class StopCheck {
  #queue: Promise<unknown> = Promise.resolve();
  #waitingCount = 0;

  constructor(private readonly parts: ScanParts) {}

  /** `view` decides which files may be named. */
  async run(nodes: NodeRecord[], view: UserView, signal: AbortSignal): Promise<StopReport> {
    if (this.#waitingCount >= MAX_WAITING)
      throw new LanStoreError('busy', 'The leader has too many such checks waiting. Try again.');
    this.#waitingCount++;
    const report = this.#queue.then(() => this.#check(nodes, view, signal));
    this.#queue = report.catch(() => undefined);
    return report.finally(() => this.#waitingCount--);
  }

  async #check(nodes: NodeRecord[], view: UserView, signal: AbortSignal): Promise<StopReport> {
    const { presence, consensus } = this.parts;
    const stopping = new Set(nodes.map(({ id }) => id));
    const isServing = (id: number): boolean => presence.isUp(id) && !presence.isMissingShards(id);
    for (let tries = 0; tries < MAX_TRIES; tries++) {
      const up = new Set(presence.upNodes().flatMap(({ id }) => (isServing(id) ? id : [])));
      const loss = await this.#findLoss(up, stopping, signal);
      await presence.refresh();
      if (!consensus.isLeading) throw notLeader();
      if ([...up].every((id) => stopping.has(id) || isServing(id)))
        return this.#report(nodes, loss, view);
    }
    throw new LanStoreError('unavailable', 'Other machines keep going down. Ask again later.');
  }

  /** Stops early once it has found more files than are counted. */
  async #findLoss(up: Set<number>, stopping: Set<number>, signal: AbortSignal): Promise<Loss> {
    const { packs, tree } = this.parts.catalog;
    const loss: Loss = { paths: new Set(), hasPacks: false, hasBegun: false };
    for (let first = 0; ;) {
      throwIfAborted(signal);
      throwIfAborted(this.parts.signal);
      const page = packs.facts(first, PAGE_PACKS);
      for (const { id, number, k, shards } of page) {
        const usable = shards.filter(({ node, isInvalid }) => !isInvalid && up.has(node));
        if (usable.filter(({ node }) => !stopping.has(node)).length >= k) continue;
        const paths = tree.pathsUsing(number, MAX_COUNTED_FILES + 1);
        // As in the status, an admin accepts a loss by removing or replacing the files.
        if (paths.length === 0 && packs.isLost(id)) continue;
        loss.hasPacks = true;
        loss.hasBegun ||= usable.length < k;
        for (const path of paths) loss.paths.add(path);
        if (loss.paths.size > MAX_COUNTED_FILES) return loss;
      }
      const last = page[PAGE_PACKS - 1];
      if (!last) return loss;
      first = last.number + 1;
      await new Promise<void>((resolve) => this.parts.clock.soon(resolve));
    }
  }

  #report(nodes: NodeRecord[], loss: Loss, view: UserView): StopReport {
    const { catalog, presence } = this.parts;
    const enrolled = catalog.nodes.enrolled();
    // A node may have been renamed during the check.
    const nameOf = ({ id, name }: NodeRecord): string => catalog.nodes.get(id)?.name ?? name;
    const names = nodes.map(nameOf);
    const alreadyOff = nodes.filter(({ id }) => !presence.isUp(id)).map(nameOf);
    const areAllOff = alreadyOff.length === nodes.length;
    const now = writeConditionsOf(this.parts, enrolled, roomCheckOf(this.parts));
    const abrupt = withStopped(now, names);
    const needsHandOver = unmetNeeds(abrupt).some(({ kind }) => kind === 'votes');
    const unmet = unmetNeeds(
      needsHandOver
        ? withSeatsPassedOn(
            abrupt,
            nightVoters(catalog).map(({ name }) => name),
          )
        : abrupt,
    );
    const ofFolders = describeRefusingFolders(catalog, abrupt);
    const writable = unmet.length === 0 && !ofFolders;
    return {
      canStop: writable && !loss.hasPacks,
      nodes: names,
      unreadableFiles: Math.min(loss.paths.size, MAX_COUNTED_FILES),
      unreadableFilesCapped: loss.paths.size > MAX_COUNTED_FILES,
      examples: [...loss.paths]
        .filter((path) => view.mayRead(path))
        .sort()
        .slice(0, MAX_EXAMPLE_FILES),
      writable,
      needsCleanShutdown: writable && needsHandOver,
      reasons: applicable(
        loss.hasPacks && describeLoss(loss, areAllOff),
        ...unmet.map((need) => describeNeed(need, areAllOff)),
        ofFolders,
      ),
      alreadyOff: alreadyOff.length > 0 ? alreadyOff : undefined,
    };
  }
}

/** Too few machines with room say nothing new where too few take data at all. */
function unmetNeeds(conditions: WriteConditions): WriteNeed[] {
  const unmet = writeNeedsOf(conditions).filter(({ up, count }) => up < count);
  const lacksMachines = unmet.some(({ kind }) => kind === 'shards');
  return unmet.filter(({ kind }) => kind !== 'room' || !lacksMachines);
}

function withStopped(conditions: WriteConditions, names: string[]): WriteConditions {
  const machines = conditions.machines.map((machine) =>
    names.includes(machine.name) ? { ...machine, isUp: false } : machine,
  );
  return { ...conditions, machines };
}

/**
 * The voters after a clean shutdown, by the rules of ../membership/voter-policy.ts. A voter that is leaving, draining
 * or down is replaced by a learner that stays, as far as there are any. The seats do not become fewer. The
 * `night` voters keep theirs unless one of their own kind takes it.
 */
function withSeatsPassedOn(conditions: WriteConditions, night: string[]): WriteConditions {
  const { machines, voterCount: formerCount, m } = conditions;
  const fit = machines.filter((one) => one.isUp && one.isActive && one.isMember && !one.lacksVote);
  const learnerCount = fit.filter(({ isVoter }) => !isVoter).length;
  const voterCount = Math.max(
    formerCount,
    Math.min(wantedVoters(m, night.length), formerCount + learnerCount),
  );
  const ofNight = machines.filter(({ name }) => night.includes(name));
  const nightSeats = ofNight.filter(({ isVoter }) => isVoter).length;
  const keptCount = Math.max(0, nightSeats - ofNight.filter((one) => fit.includes(one)).length);
  const seated = fit.slice(0, voterCount - keptCount);
  return {
    m,
    voterCount,
    machines: machines.map((one) => ({ ...one, isVoter: seated.includes(one) })),
  };
}

function describeLoss({ paths, hasBegun }: Loss, areAllOff: boolean): string {
  const what =
    paths.size === 0
      ? 'Some old versions, removed files or unfinished uploads'
      : paths.size > MAX_COUNTED_FILES
        ? `More than ${plural(MAX_COUNTED_FILES, 'file')}`
        : plural(paths.size, 'file');
  if (areAllOff) return `${what} ${paths.size === 1 ? 'is' : 'are'} unreadable.`;
  return `${what} would be unreadable.${hasBegun ? ' Some data is unreadable already: see "lanstore status".' : ''}`;
}

function describeNeed({ kind, count, up }: WriteNeed, areAllOff: boolean): string {
  const need = `of the ${NEEDS[kind]}, they need ${count}`;
  return areAllOff
    ? `Writes have stopped: ${need}, and ${up} ${up === 1 ? 'is' : 'are'} up.`
    : `Writes would stop: ${need}, and ${up} would be up.`;
}
