import { MIB } from '../../base/limits.js';
import type { FolderPage, Listed, ReadBackend } from '../../client/index.js';
import type { Exchange } from './exchange.js';
import { ITEM_BYTES } from '../memory/memory-costs.js';

/** A folder outside the cluster comes as one page of any size. Capping the charge lets one request still list it. */
const MAX_CHARGED_BYTES = 64 * MIB;

/** Yields a folder's entries. The request is charged for the largest page of them so far. */
export async function* entriesIn(
  { account, signal }: Exchange,
  backend: ReadBackend,
  folder: Listed,
): AsyncGenerator<Listed> {
  let reservedBytes = 0;
  const onListing = ({ entries }: FolderPage): void => {
    const moreBytes = Math.max(
      0,
      Math.min(entries.length * ITEM_BYTES, MAX_CHARGED_BYTES) - reservedBytes,
    );
    account.reserve(moreBytes);
    reservedBytes += moreBytes;
  };
  yield* backend.entriesBelow(folder, { signal, descends: () => false, onListing });
  account.release(reservedBytes);
}
