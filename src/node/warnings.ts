/** What a status says needs attention, in sentences. */
import { listed } from '../base/text.js';
import { formatDuration, MINUTE_MS, plural } from '../base/units.js';
import { hasSeat, type Needed, type NodeStatus } from '../protocol/status.js';
import type { Context } from './context.js';
import type { Census } from './healing/census.js';
import { catalogCopies } from './ordering.js';
import { describeNeeded } from './verdict.js';

const NOTABLE_SKEW_MS = 5 * MINUTE_MS;

/** Undefined for each that does not apply. `needed` are the nodes that unreadable files wait for. */
export function warningsOf(
  context: Context,
  census: Census,
  nodes: NodeStatus[],
  needed: Needed | undefined,
): (string | undefined)[] {
  const up = nodes.filter((node) => !isDown(node));
  return [
    ...dataWarnings(context, census, needed),
    catalogWarning(context),
    seatWarning(nodes),
    clockWarning(context),
    ...networkWarnings(context, up),
  ];
}

/** Storage-only nodes have raised m beyond what the members can match. */
export function isCatalogScarce(context: Context): boolean {
  const { catalog } = context;
  return (
    catalogCopies(context) <= catalog.codePolicy().m &&
    catalog.roster.nodes().some(({ role }) => role === 'storage')
  );
}

export function catalogWarning(context: Context): string | undefined {
  if (!isCatalogScarce(context)) return undefined;
  const [copies, { m }] = [catalogCopies(context), context.catalog.codePolicy()];
  return `The catalog is on only ${plural(copies, 'node')}, and without it no file can be read. To survive any ${plural(m, 'failure')}, add ${m + 1 - copies} that ${m === copies ? 'is' : 'are'} not storage-only.`;
}

function clockWarning({ presence, time }: Context): string | undefined {
  const wrong = presence.upNodes().flatMap(({ id, name }) => {
    const skewMs = time.skewMs(id);
    return Math.abs(skewMs) > NOTABLE_SKEW_MS
      ? `${name} (${formatDuration(Math.abs(skewMs))} ${skewMs > 0 ? 'ahead' : 'behind'})`
      : [];
  });
  return wrong.length > 0
    ? `These clocks differ from the cluster's time, which is that of most members: ${listed(wrong)}.`
    : undefined;
}

function dataWarnings(
  { catalog }: Context,
  census: Census,
  needed: Needed | undefined,
): (string | undefined)[] {
  const { packs, margin, exposedPacks, keepsZones } = census;
  const { m } = catalog.codePolicy();
  const hasZones = catalog.roster.activeNodes().some(({ zone }) => zone !== '');
  return [
    packs.unavailable > 0
      ? `${plural(packs.unavailable, 'pack')} cannot be read. ${needed ? `Switch on ${describeNeeded(needed)}.` : 'Too many of their shards are lost: fetch what you can, and store the files again or remove them.'}`
      : undefined,
    census.lostOldPacks > 0
      ? `${plural(census.lostOldPacks, 'pack')} that only old versions and removed files use cannot be read any more.`
      : undefined,
    m === 0
      ? 'New data has no redundancy: one failed disk loses it. Add a node, or set a code with parity.'
      : undefined,
    margin !== undefined && margin < m && packs.degraded + packs.unavailable === 0
      ? `Some data has less parity than new data gets, and survives ${plural(margin, 'failure')} until it has been coded again.`
      : undefined,
    hasZones && m > 0 && !keepsZones
      ? `The zones are too few or too uneven to keep each within ${plural(m, 'shard')} of a pack: the outage of one zone can make data unreadable. Add nodes in other zones.`
      : undefined,
    keepsZones && exposedPacks > 0
      ? `${plural(exposedPacks, 'pack')} would not yet survive the outage of one zone.`
      : undefined,
  ];
}

function isDown({ state }: NodeStatus): boolean {
  return state === 'down';
}

function names(nodes: NodeStatus[], matches: (node: NodeStatus) => boolean): string {
  return listed(nodes.filter(matches).map(({ name }) => name));
}

export function noQuorum(nodes: NodeStatus[], voterCount: number): string {
  const voters = nodes.filter(({ role }) => role === 'voter');
  const lacking = Math.floor(voterCount / 2) + 1 - voters.filter((voter) => !isDown(voter)).length;
  const remedy =
    lacking > 0
      ? `Switch on ${lacking} of ${names(voters, isDown)}. If they are gone for good, see "lanstore recover --help"`
      : 'An election is under way';
  return `There is no leader, so nothing can be written. ${remedy}.`;
}

function seatWarning(nodes: NodeStatus[]): string | undefined {
  const stuck = names(nodes, (node) => node.draining && hasSeat(node));
  const missed = names(nodes, (node) => isDown(node) && !node.draining && node.role !== 'storage');
  if (stuck === '' || missed === '') return undefined;
  return `With no learner to take it, ${stuck} cannot give up a seat until you switch on or remove ${missed}.`;
}

function networkWarnings({ catalog, presence }: Context, up: NodeStatus[]): (string | undefined)[] {
  const about = (who: string, what: string): string | undefined =>
    who === '' ? undefined : `${what}: ${who}.`;
  const offloadStates = new Set(up.map(({ offload }) => offload ?? 'on'));
  offloadStates.delete('on');
  const hearNewer = catalog.roster
    .nodes()
    .filter(({ id }) => presence.reportOf(id)?.newerDatagrams);
  return [
    about(
      names(up, ({ multicast }) => multicast === false),
      'Multicast does not reach these nodes, so they use unicast',
    ),
    ...[...offloadStates].slice(0, 8).map((state) =>
      about(
        names(up, ({ offload }) => offload === state),
        `UDP offload is ${state}. These nodes use plain datagrams and more CPU`,
      ),
    ),
    about(
      listed(hearNewer.map(({ name }) => name)),
      'These nodes ignore datagrams of a later LanStore release',
    ),
  ];
}
