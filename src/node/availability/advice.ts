/** What would make more files readable, and what that would cost, in sentences. */
import { listed, shellWord } from '../../base/text.js';
import {
  formatTarget,
  formatWeekHours,
  MAX_OVERHEAD,
} from '../../base/values/availability-values.js';
import { formatSize } from '../../base/values/units.js';
import type { Catalog } from '../../catalog/catalog.js';
import type { HourRecord } from '../../catalog/cluster/lab.js';
import type { NodeRecord } from '../../catalog/cluster/nodes.js';
import type { FolderPolicy } from '../../protocol/availability.js';
import type { ClusterView } from '../log/cluster-view.js';
import {
  alwaysOnNodes,
  defaultLayout,
  layoutBasisOf,
  MIN_ALWAYS_ON,
} from '../placement/cluster-layout.js';
import { layoutOf, overheadOf, type Width } from '../placement/layout.js';
import { type Choice, chooseCode, tallyOf } from './code-choice.js';
import { learntHours, openRecords } from './habits.js';
import { type Evidence, type LabGoal, missShareOf } from './lab-plan.js';
import { diskBytesUnder, HOW_TO_MARK, membersOf, namesOf } from './policy-cost.js';

/** The steps in which a higher `overhead.max` is tried. */
const OVERHEAD_STEP = 0.25;

export interface TargetVerdict {
  meetsTarget: boolean;
  advice: string[];
}

/** Whether the cluster's code can be expected to meet the target, and if not, what would. */
export function judgeTarget(parts: ClusterView, evidence: Evidence, goal: LabGoal): TargetVerdict {
  const { catalog } = parts;
  const { code, seldomOn } = defaultLayout(catalog);
  const missShare = code.k < 1 ? 1 : missShareOf(evidence.open, code, [...seldomOn]);
  if (missShare <= goal.allowedMiss) return { meetsTarget: true, advice: [] };
  const meets = (choice: Choice | undefined): choice is Choice =>
    choice !== undefined && choice.missShare <= goal.allowedMiss;
  const isFixed = catalog.settings.get('code') !== 'auto';
  const commands = isFixed ? ['"lanstore config set code auto"'] : [];
  const remedies: string[] = [];

  let best = chooseCode(evidence.open, goal);
  let { maxOverhead } = goal;
  while (!meets(best) && maxOverhead < MAX_OVERHEAD) {
    maxOverhead = Math.min(
      MAX_OVERHEAD,
      (Math.floor(maxOverhead / OVERHEAD_STEP) + 1) * OVERHEAD_STEP,
    );
    best = chooseCode(evidence.open, { ...goal, maxOverhead });
  }
  if (maxOverhead > goal.maxOverhead)
    commands.push(`"lanstore config set overhead.max ${maxOverhead}"`);
  if (meets(best) && commands.length > 0)
    remedies.push(`To meet it with ${describeCode(best.code)}, run ${listed(commands)}.`);

  const hours = learntHours(evidence.ordinary);
  const usual = openRecords(evidence.ordinary, hours);
  if (goal.hours !== 'auto' && usual.length > 0 && meets(chooseCode(usual, goal)))
    remedies.push(
      `It can be met in the hours that the lab is in full use, ${formatWeekHours(hours)}: run "lanstore config set availability.hours auto".`,
    );
  if (remedies.length === 0) remedies.push(describeMoreMachines(evidence, goal, meets(best)));
  const expected = `${Math.floor(1000 * (1 - missShare)) / 10}%`;
  const problem = `The target of ${formatTarget(1 - goal.allowedMiss)} is not met: with the code ${code.k}+${code.m}, expect ${expected} of the files to be readable in the open hours.`;
  return { meetsTarget: false, advice: [[problem, ...remedies].join(' ')] };
}

/** How many more machines must be on for some code within the limits to meet the goal. */
function describeMoreMachines({ open }: Evidence, goal: LabGoal, isWithinReach: boolean): string {
  if (isWithinReach)
    return 'The cluster takes more parity if the next days confirm that. To have it now, raise availability.target a little.';
  const ranked = [...tallyOf(open).off].sort((a, b) => b[1] - a[1]).map(([id]) => id);
  for (let count = 1; count < 2 * ranked.length; count = Math.ceil(1.5 * count)) {
    const kept = new Set(ranked.slice(0, count));
    const records = open.map(({ hour, on, off }) => ({
      hour,
      on: [...on, ...off.filter((id) => kept.has(id))],
      off: off.filter((id) => !kept.has(id)),
    }));
    if ((chooseCode(records, goal)?.missShare ?? 1) <= goal.allowedMiss)
      return `More parity alone cannot meet it. It would be met if the ${kept.size === 1 ? 'machine that is' : `${kept.size} machines that are`} off most were on in those hours.`;
  }
  return 'The disks have no room for more parity. Add machines, or free some space.';
}

function describeCode(code: Width): string {
  return `the code ${code.k}+${code.m}, on ${Number(overheadOf(code).toFixed(2))} times the size of the files`;
}

/** Says so if data takes more disk than `overhead.max`, which the margin and the zones override. */
export function adviseOnOverhead({ catalog }: ClusterView): string[] {
  const { code, maxOverhead } = defaultLayout(catalog);
  if (catalog.settings.get('code') !== 'auto' || code.k < 1 || overheadOf(code) <= maxOverhead)
    return [];
  return [
    `overhead.max is ${maxOverhead}, but the margin and the zones need ${describeCode(code)}. More machines would take less.`,
  ];
}

/** `down` are the machines that are to stay on, and are down. One that has been replaced cannot be switched on. */
export function adviseOnDownMachines(down: NodeRecord[]): string[] {
  const names = namesOf(down.filter(({ replacement }) => !replacement));
  if (names.length === 0) return [];
  const [is, it, ifGone] = names.length === 1 ? ['is', 'it', 'it'] : ['are', 'them', 'one'];
  return [
    `${listed(names)} should stay on, and ${is} down. Switch ${it} on. If ${ifGone} is gone for good, run "lanstore node remove NAME", and start another node with --always-on.`,
  ];
}

/**
 * Orders machines by how fit they are to stay on. A re-imaged PC is a new node with no mark and no record, so it gets
 * the credit of the node that it has replaced.
 */
function byFitnessToStayOn(
  { catalog, presence }: ClusterView,
  nodes: NodeRecord[],
  ordinary: HourRecord[],
): NodeRecord[] {
  const { markedAlwaysOn } = catalog.lab.plan();
  const replaced = catalog.nodes.enrolled().filter(({ replacement }) => replacement);
  const { on } = tallyOf(replaced.length > 0 ? withFormerNodes(catalog, ordinary) : ordinary);
  return nodes
    .map((node) => {
      const formers = replaced.filter(({ replacement }) => replacement?.successor === node.id);
      const onHours = [node, ...formers].reduce((sum, { id }) => sum + (on.get(id) ?? 0), 0);
      return {
        node,
        wasMarked: formers.some(({ id }) => markedAlwaysOn.includes(id)),
        worth: onHours + Number(presence.isUp(node.id)),
      };
    })
    .sort(
      (a, b) =>
        Number(b.wasMarked) - Number(a.wasMarked) ||
        b.worth - a.worth ||
        b.node.capacityBytes - a.node.capacityBytes,
    )
    .map(({ node }) => node);
}

/** The same hours as they were recorded, with the nodes that are no longer active. */
function withFormerNodes({ lab }: Catalog, records: HourRecord[]): HourRecord[] {
  const hours = new Set(records.map(({ hour }) => hour));
  return lab.hours().filter(({ hour }) => hours.has(hour));
}

/** How a folder could be there all night. Undefined if the cluster has too few members for that. */
export function adviseOnNights(
  parts: ClusterView,
  { path, bytes, available, margin: ownMargin }: FolderPolicy,
  { ordinary }: Evidence,
): string | undefined {
  const { catalog } = parts;
  const staying = alwaysOnNodes(catalog);
  const members = membersOf(catalog.nodes.active());
  const count = Math.max(MIN_ALWAYS_ON, available === 'always' ? ownMargin + 1 : 0);
  const others = members.filter(
    (node) => !staying.includes(node) && !node.replacement && node.capacityBytes >= bytes,
  );
  const lacking = count - membersOf(staying).length;
  const more = lacking > 0 ? byFitnessToStayOn(parts, others, ordinary).slice(0, lacking) : [];
  const all = [...staying, ...more];
  if (membersOf(all).length < count) return undefined;
  const names = (nodes: NodeRecord[]): string => listed(namesOf(nodes));
  const leave = `Leave ${more.length === 1 ? 'this PC' : `these ${more.length} PCs`} on, and ${path} is there all night: ${names(more)}.`;
  if (available === 'always')
    return more.length > 0 ? `${leave} To tell the cluster, ${HOW_TO_MARK}.` : undefined;

  const basis = { ...layoutBasisOf(catalog), alwaysOn: new Set(all.map(({ id }) => id)) };
  const margin = Math.min(catalog.margin, membersOf(all).length - 1);
  const diskBytes = diskBytesUnder(layoutOf(basis, { available: 'always', margin }), bytes);
  const moreBytes = Math.max(0, diskBytes - diskBytesUnder(defaultLayout(catalog), bytes));
  const command = `run "lanstore policy set ${shellWord(path)} --available always", which takes about ${formatSize(moreBytes)} more disk.`;
  return more.length > 0
    ? `${leave} For that, ${HOW_TO_MARK}, and ${command}`
    : `${names(staying)} stay on. To have ${path} there all night, ${command}`;
}
