/** How a gateway divides its memory, and what each thing is charged. `npm run bench -- stalled` checks the sum. */
import { KIB, MIB } from '../../base/limits.js';
import type { PoolLimits } from '../../client/index.js';
import type { BudgetLimits } from './memory-budget.js';

export const GATEWAY_LIMITS: BudgetLimits = { reservedBytes: 160 * MIB, lentBytes: 48 * MIB };

/** A socket, its TLS state, and the head of one request. */
export const SOCKET_BYTES = 96 * KIB;
/** An admitted request, with what the socket has read of its body and a short answer. */
export const REQUEST_BYTES = 128 * KIB;
/** The memory that an upload or a download needs to make progress without a loan. */
export const TRANSFER_BYTES = 384 * KIB;
/** A token's client of the cluster, with its sockets and channels. */
export const SESSION_BYTES = 512 * KIB;
/** A decoded entry of a listing, or an element or attribute of parsed XML. Long names are charged in addition. */
export const ITEM_BYTES = 1.5 * KIB;

/** The pools that all sessions share: packs on their way to the nodes, shared streams, and reusable buffers. */
export const SHARED_LIMITS: PoolLimits = {
  pooledBytes: 24 * MIB,
  fillingPacks: 2,
  sendingBytes: 72 * MIB,
  receivedStripeBytes: 16 * MIB,
  // Each shared stream also keeps up to 16 MiB for viewers who join late.
  sharedStreams: 1,
};
