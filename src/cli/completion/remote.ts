import { abortable } from '../../base/abort.js';
import { hasCode } from '../../base/errors.js';
import { connect } from '../../client/connect.js';
import type { ConnectOptions } from '../../client/cluster/open-session.js';
import type { LanStore } from '../../client/store.js';

/** Candidates that only the cluster knows. Any trouble means that there are none. */

const TIMEOUT_MS = 1500;
const MAX_PATHS = 10_000;

type ClusterQuery = (store: LanStore, stop: { signal: AbortSignal }) => Promise<string[]>;

async function runQuery(query: ClusterQuery, options: ConnectOptions): Promise<string[]> {
  const store = await connect(options);
  try {
    const signal = AbortSignal.timeout(TIMEOUT_MS);
    return await abortable(query(store, { signal }), signal);
  } finally {
    await abortable(store.close(), AbortSignal.timeout(TIMEOUT_MS));
  }
}

export function queryCluster(query: ClusterQuery): Promise<string[]> {
  return runQuery(query, { cache: false }).catch(() => []);
}

/** From the cache if the cluster is away. Never a part of them, which a shell would complete too far. */
export function remotePathsAfter(typed: string): Promise<string[]> {
  const folder = typed.slice(0, typed.lastIndexOf('/') + 1) || '/';
  let hasAnswered = false;
  const query: ClusterQuery = async (store, stop) => {
    const paths: string[] = [];
    // A file would list itself.
    if ((await store.stat(folder, stop)).type !== 'directory') return [];
    hasAnswered = true;
    for await (const { name, type } of store.list(folder, stop)) {
      const path = `${folder}${name}${type === 'directory' ? '/' : ''}`;
      if (path.startsWith(typed) && paths.push(path) > MAX_PATHS) return [];
    }
    return paths;
  };
  return runQuery(query, { cache: false })
    .catch((error: unknown) =>
      hasAnswered || hasCode(error, 'not-found', 'not-a-directory', 'denied')
        ? []
        : runQuery(query, { offline: true }),
    )
    .catch(() => []);
}
