/** Completions that only the cluster knows. A failure or a timeout yields none, and no message. */
import { abortable } from '../../base/abort.js';
import { hasCode } from '../../base/errors.js';
import type { ConnectOptions } from '../../client/cluster/open-session.js';
import { connect } from '../../client/connect.js';
import type { LanStore } from '../../client/store.js';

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

/**
 * The remote paths that begin with `typed`, from the cache if the cluster does not answer. It
 * returns all of them or none, since a shell would complete a partial list too far.
 */
export function remotePathsAfter(typed: string): Promise<string[]> {
  const folder = typed.slice(0, typed.lastIndexOf('/') + 1) || '/';
  let hasAnswered = false;
  const query: ClusterQuery = async (store, stop) => {
    const paths: string[] = [];
    // Listing a file would return the file itself.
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
