import * as v from 'valibot';
import { isDrained } from '../../client/upkeep.js';
import { call, count, duration, flag, text } from './call.js';

const MOST_EVENTS = 200;

export const clusterCalls = {
  /** `stale` if it comes from a member that has no leader. */
  status: call({}, async (_, { bearer, signal }) => {
    const { status, stale } = await bearer.session.link.lookup('status', {}, signal);
    return {
      ...status,
      nodes: status.nodes.map((node) => ({ ...node, drained: node.draining && isDrained(node) })),
      stale,
    };
  }),
  events: call({}, (_, { store, signal }) => store.readEvents({ limit: MOST_EVENTS, signal })),
  history: call({ span: v.picklist(['hour', 'day', 'month']) }, ({ span }, { store, signal }) =>
    store.readHistory(span, { signal }),
  ),
  inviteNode: call(
    { uses: count, ttl: duration, storageOnly: flag },
    ({ ttl, ...options }, { store, signal }) =>
      store.inviteNode({ ...options, ttlMs: ttl, signal }),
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
  /** Without names, those that a quorum or a file needs. */
  wake: call({ names: v.optional(v.array(text)) }, ({ names }, { store, signal }) =>
    store.wake({ names, signal }),
  ),
  scrub: call({}, (_, { store, signal }) => store.scrub({ signal })),
  settings: call({}, (_, { store, signal }) => store.getSettings({ signal })),
  setSetting: call({ key: text, value: text }, ({ key, value }, { store, signal }) =>
    store.setSetting(key, value, { signal }),
  ),
};
