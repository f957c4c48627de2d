import { KIB, MIB } from '../../base/limits.js';
import type { PoolLimits } from '../../client/index.js';
import type { BudgetLimits } from './memory-budget.js';

/** How a gateway divides its memory, and what each thing is charged. `npm run bench -- stalled` checks the sum. */

export const GATEWAY_LIMITS: BudgetLimits = { reservedBytes: 160 * MIB, lentBytes: 48 * MIB };

/** A socket, its TLS state, and the head of one request. */
export const SOCKET_BYTES = 96 * KIB;
/** A request of a known party, with what the socket has read of its body and a short answer. */
export const REQUEST_BYTES = 128 * KIB;
/** What an upload or a download needs to go on without a loan. */
export const TRANSFER_BYTES = 384 * KIB;
/** A token's client of the cluster, with its sockets and channels. */
export const SESSION_BYTES = 512 * KIB;
/** An entry of a listing once it is decoded, or an element or attribute of parsed XML. Long names come on top. */
export const ITEM_BYTES = 1.5 * KIB;

/** For all sessions together: packs on their way to the nodes, shared streams, and buffers to use again. */
export const SHARED_LIMITS: PoolLimits = {
  pooledBytes: 24 * MIB,
  fillingPacks: 2,
  sendingBytes: 72 * MIB,
  receivedStripeBytes: 16 * MIB,
  // Each also keeps up to 16 MiB for newcomers.
  sharedStreams: 1,
};
