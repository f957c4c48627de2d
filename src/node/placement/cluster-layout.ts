/** Reads from the catalog what the layouts and the groups depend on. */
import { parseOverhead } from '../../base/values/availability-values.js';
import { parseCode } from '../../base/values/setting-values.js';
import type { Catalog } from '../../catalog/catalog.js';
import type { NodeRecord } from '../../catalog/cluster/nodes.js';
import { DEFAULT_POLICY, type LabPlan } from '../../protocol/availability.js';
import { GroupRanking } from './groups.js';
import { type Layout, type LayoutBasis, layoutOf } from './layout.js';

/** It takes this many always-on members to keep a majority of the voters through the night. */
export const MIN_ALWAYS_ON = 3;

/** `Nodes` returns the same array until a node changes, so a ranking lasts that long. */
const rankings = new WeakMap<NodeRecord[], GroupRanking>();

export function rankingOf({ nodes }: Catalog): GroupRanking {
  const enrolled = nodes.enrolled();
  const ranking = rankings.get(enrolled) ?? new GroupRanking(enrolled);
  rankings.set(enrolled, ranking);
  return ranking;
}

/**
 * The machines that count as always on. Those that were only seen to stay on count while too few members are marked,
 * since nobody has promised to leave them on.
 */
export function alwaysOnAmong<M extends Pick<NodeRecord, 'id' | 'role'>>(
  machines: M[],
  { markedAlwaysOn, learntAlwaysOn }: LabPlan,
): M[] {
  const marked = machines.filter(({ id }) => markedAlwaysOn.includes(id));
  if (marked.filter(({ role }) => role === 'member').length >= MIN_ALWAYS_ON) return marked;
  return machines.filter((one) => marked.includes(one) || learntAlwaysOn.includes(one.id));
}

export function alwaysOnNodes({ nodes, lab }: Catalog): NodeRecord[] {
  return alwaysOnAmong(nodes.active(), lab.plan());
}

/** The members that hold a majority of the seats. None unless a folder needs that, and there are enough of them. */
export function nightVoters(catalog: Catalog): NodeRecord[] {
  if (catalog.policies.always().length === 0) return [];
  const members = alwaysOnNodes(catalog).filter(({ role }) => role === 'member');
  return members.length >= MIN_ALWAYS_ON ? members : [];
}

/** `machines` and `setting` are for a preview: the active machines, and the setting `code`, after a change. */
export function layoutBasisOf(
  catalog: Catalog,
  machines = catalog.nodes.active(),
  setting = catalog.settings.get('code'),
): LayoutBasis {
  const { settings, lab, protocolLevel } = catalog;
  const plan = lab.plan();
  const code = parseCode(setting);
  return {
    machines,
    fixedCode: code === 'auto' ? undefined : code,
    margin: settings.margin(machines.length, setting),
    maxOverhead: parseOverhead(settings.get('overhead.max')),
    learntCode: plan.code,
    alwaysOn: new Set(alwaysOnAmong(machines, plan).map(({ id }) => id)),
    seldomOn: new Set(plan.seldomOn),
    hasGroups: protocolLevel.current >= 2,
  };
}

/** The layout of the data that has no policy of its own. */
export function defaultLayout(...basis: Parameters<typeof layoutBasisOf>): Layout {
  return layoutOf(layoutBasisOf(...basis), DEFAULT_POLICY);
}

/** The placement group of a content's first bytes. Undefined if it is empty, or has no group yet. */
export function groupOf({ contents, packs }: Catalog, content: number): number | undefined {
  const [first] = contents.extents(content, 0, 1, 1);
  return first && packs.assignmentOf(first.pack)?.group;
}
