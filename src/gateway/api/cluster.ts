/** The dashboard's calls about the cluster: its status, machines and settings. */
import * as v from 'valibot';
import { isDrained } from '../../client/index.js';
import type { Preview } from '../../protocol/status.js';
import { call, count, duration, flag, text } from './call.js';

const MAX_EVENTS = 200;

/** Substitutes a warning for a missing preview. The nodes of release 0.1 cannot preview a change. */
function orUnknown(preview: Preview | undefined): Omit<Preview, 'formerM' | 'm'> {
  const unknown =
    'The leader runs an older release, and cannot tell what this change brings. Data may survive fewer failures after it.';
  return preview ?? { stopsWrites: false, warnings: [unknown], notes: [] };
}

export const clusterCalls = {
  /** `stale` is set if the status comes from a member that has no leader. */
  status: call({}, async (_, { bearer, signal }) => {
    const { status, stale } = await bearer.session.link.lookup('status', {}, signal);
    return {
      ...status,
      nodes: status.nodes.map((node) => ({ ...node, drained: node.draining && isDrained(node) })),
      stale,
    };
  }),
  events: call({}, (_, { store, signal }) => store.readEvents({ limit: MAX_EVENTS, signal })),
  history: call({ span: v.picklist(['hour', 'day', 'month']) }, ({ span }, { store, signal }) =>
    store.readHistory(span, { signal }),
  ),
  inviteNode: call(
    { uses: count, ttl: duration, storageOnly: flag },
    ({ ttl, ...options }, { store, signal }) =>
      store.inviteNode({ ...options, ttlMs: ttl, signal }),
  ),
  previewRetirement: call(
    { name: text, standing: v.picklist(['draining', 'removed']) },
    ({ name, standing }, { store, signal }) =>
      store.previewRetirement(name, standing, { signal }).then(orUnknown),
  ),
  drainNode: call({ name: text }, ({ name }, { store, signal }) =>
    store.drainNode(name, { signal }),
  ),
  undrainNode: call({ name: text }, ({ name }, { store, signal }) =>
    store.undrainNode(name, { signal }),
  ),
  removeNode: call({ name: text }, ({ name }, { store, signal }) =>
    store.removeNode(name, { signal }),
  ),
  /** Without names, wakes the machines that a quorum, a file or a write needs. */
  wake: call({ names: v.optional(v.array(text)) }, ({ names }, { store, signal }) =>
    store.wake({ names, signal }),
  ),
  scrub: call({}, (_, { store, signal }) => store.scrub({ signal })),
  settings: call({}, (_, { store, signal }) => store.getSettings({ signal })),
  previewCode: call({ code: text }, ({ code }, { store, signal }) =>
    store.previewCode(code, { signal }).then(orUnknown),
  ),
  setSetting: call({ key: text, value: text }, ({ key, value }, { store, signal }) =>
    store.setSetting(key, value, { signal }),
  ),
};
