/** Opens the user's cluster for the length of one command. */
import { hasCode, LanStoreError } from '../base/errors.js';
import type { ConnectOptions } from '../client/cluster/open-session.js';
import { connect } from '../client/connect.js';
import type { LanStore } from '../client/store.js';
import { interruption } from './interrupt.js';
import { printWarning } from './output/output.js';

/** `stop` holds the signal that Ctrl-C aborts, ready to be passed as a call's options. */
export type StoreWork<T = void> = (store: LanStore, stop: { signal: AbortSignal }) => Promise<T>;

export async function withStore<T>(work: StoreWork<T>, options?: ConnectOptions): Promise<T> {
  const store = await connect({ onWarning: printWarning, ...options });
  try {
    return await work(store, { signal: interruption.signal });
  } finally {
    await store.close();
  }
}

/**
 * Like `withStore`, for a change that the journal could take. If the cluster cannot be reached, the
 * error suggests `--offline`.
 */
export function withStoreOrJournal(work: StoreWork): Promise<void> {
  return withStore((store, stop) =>
    work(store, stop).catch((error: unknown) => {
      if (!hasCode(error, 'unreachable', 'unavailable') || store.isOffline) throw error;
      throw new LanStoreError(
        error.code,
        `${error.message} To keep the change on this machine until "lanstore sync", add --offline.`,
        { cause: error },
      );
    }),
  );
}
