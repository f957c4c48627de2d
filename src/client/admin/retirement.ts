/**
 * Taking nodes out of service: whether they can stop, and draining or removing them. The leader judges several nodes as
 * one set. A single name goes by the calls that release 0.1 has too.
 */
import { hasCode, LanStoreError } from '../../base/errors.js';
import { MAX_LABEL_BYTES, MAX_NODES } from '../../base/limits.js';
import { listed } from '../../base/text.js';
import { plural } from '../../base/values/units.js';
import type { Selection } from '../../protocol/calls/admin-calls.js';
import type { Standing } from '../../protocol/records.js';
import { type ClusterStatus, isDrained, type Preview } from '../../protocol/status.js';
import type { StopReport } from '../../protocol/stop-report.js';
import type { Abortable, Session } from '../cluster/session.js';
import { checkNodeName, preview, type WaitOptions, watch } from './maintenance.js';

/** A node's name, several names, or all nodes of a zone. */
export type NodeSelection = string | string[] | { zone: string };

export interface RetirementPreview extends Preview {
  /** The names of the selected nodes. */
  nodes: string[];
}

interface Forceable {
  force?: boolean | undefined;
}

function selectionOf(nodes: NodeSelection): Selection {
  if (typeof nodes === 'object' && 'zone' in nodes) {
    if (Buffer.byteLength(nodes.zone) > MAX_LABEL_BYTES)
      throw new LanStoreError('not-found', 'No zone has so long a name.');
    return { names: [], zone: nodes.zone };
  }
  const names = [...new Set([nodes].flat())];
  if (names.length > MAX_NODES)
    throw new LanStoreError('invalid-argument', `A cluster has at most ${MAX_NODES} nodes.`);
  names.forEach(checkNodeName);
  return { names };
}

/** Explains the refusal of a call that a leader of release 0.1 lacks. */
function explainOldLeader(error: unknown): never {
  if (!hasCode(error, 'newer-format')) throw error;
  throw new LanStoreError(
    'newer-format',
    'The leader runs an older release, which can only drain or remove one node at a time. Upgrade the nodes.',
    { cause: error },
  );
}

export async function canStop(
  session: Session,
  nodes: NodeSelection,
  signal: AbortSignal | undefined,
): Promise<StopReport> {
  const selection = selectionOf(nodes);
  const { report } = await session
    .within(signal, (within) => session.link.askLeader('canStop', { selection }, within))
    .catch(explainOldLeader);
  return report;
}

export async function previewRetirement(
  session: Session,
  nodes: NodeSelection,
  standing: Standing,
  signal: AbortSignal | undefined,
): Promise<RetirementPreview | undefined> {
  if (typeof nodes !== 'string') return previewSet(session, nodes, standing, signal);
  const answer = await preview(session, { kind: 'standing', name: nodes, standing }, signal);
  return answer && { ...answer, nodes: [nodes] };
}

async function previewSet(
  session: Session,
  nodes: NodeSelection,
  standing: Standing,
  signal: AbortSignal | undefined,
): Promise<RetirementPreview> {
  const request = { selection: selectionOf(nodes), standing };
  const answer = await session
    .within(signal, (within) => session.link.askLeader('previewStandings', request, within))
    .catch(explainOldLeader);
  return { ...answer.preview, nodes: answer.names };
}

/** Returns the names of the selected nodes. */
export async function setStanding(
  session: Session,
  nodes: NodeSelection,
  standing: Standing,
  { signal, force = false }: Abortable & Forceable,
): Promise<string[]> {
  const selection = selectionOf(nodes);
  if (typeof nodes !== 'string') {
    const { names, warnings } = await session
      .change('setStandings', { selection, standing, force }, signal)
      .catch(explainOldLeader);
    for (const sentence of warnings) session.warn(sentence);
    return names;
  }
  const { formerM, m, warning, warnings } = await session.change(
    'setStanding',
    { name: nodes, standing, force },
    signal,
  );
  for (const sentence of warnings ?? []) session.warn(sentence);
  if (warnings) return [nodes];
  // A leader of release 0.1 sends no `warnings`, so the client words them itself.
  if (warning !== undefined) session.warn(warning);
  if (m < formerM)
    session.warn(
      `With one node fewer, code auto has m = ${m}: data will survive ${plural(m, 'failure')} and not ${formerM}.${m > 0 ? ` To keep that, run "lanstore config set code 10+${formerM}".` : ' Add a node.'}`,
    );
  return [nodes];
}

export async function drainNode(
  session: Session,
  nodes: NodeSelection,
  options: WaitOptions,
): Promise<void> {
  const names = await setStanding(session, nodes, 'draining', options);
  if (options.wait) await untilDrained(session, names, options);
}

async function untilDrained(
  session: Session,
  names: string[],
  options: WaitOptions,
): Promise<void> {
  const undrained = ({ nodes }: ClusterStatus): string[] =>
    nodes.flatMap((node) => (names.includes(node.name) && !isDrained(node) ? node.name : []));
  const last = await watch(session, options, (status) => undrained(status).length === 0, true);
  const stuck = undrained(last);
  if (stuck.length === 0) return;
  const [what, goesOn] =
    stuck.length === 1
      ? ['its shards and its seat', 'It keeps']
      : ['their shards and their seats', 'They keep'];
  throw new LanStoreError(
    'unavailable',
    `${listed(stuck)} cannot give ${what} away now: the other nodes are down, too few or too full, or an upload is unfinished. ${goesOn} draining. ${last.warnings.join(' ') || 'See "lanstore status".'}`,
  );
}

/** Nodes that are up are drained first. The shards of those that are down are rebuilt afterwards. */
export async function removeNode(
  session: Session,
  nodes: NodeSelection,
  options: Omit<WaitOptions, 'wait'> & Forceable,
): Promise<void> {
  // A zone is looked up once, so that a node that joins it during the drain is not removed.
  const names =
    typeof nodes === 'string'
      ? [nodes]
      : (await previewSet(session, nodes, 'removed', options.signal)).nodes;
  const selected = typeof nodes === 'string' ? nodes : names;
  const status = await watch(session, options, () => true);
  const enrolled = status.nodes.filter(({ name }) => names.includes(name));
  const up = enrolled.flatMap(({ name, state }) => (state === 'up' ? name : []));
  if (up.length > 0) {
    // Those that are down are marked too: while an active member is down, a voter may have to keep its seat.
    const draining = typeof nodes === 'string' ? nodes : enrolled.map(({ name }) => name);
    await setStanding(session, draining, 'draining', options);
    await untilDrained(session, up, options);
  }
  await setStanding(session, selected, 'removed', options);
}
