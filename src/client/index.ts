/** All that a gateway may import of the client. The library's own entry is src/index.ts. */
export { OUTSIDE_BLOCK_BYTES } from '../protocol/calls/portal-calls.js';
export { PAGE_PROPERTY_ENTRIES } from '../protocol/calls/lock-calls.js';
export { isDrained, tightestNeed } from '../protocol/status.js';
export { looksLikeToken } from '../security/token.js';
export { IS_UP } from './admin/wake.js';
export { type FileAttributes, FLUSH, type ReadBackend } from './backend/backend.js';
export { cacheNameOf, cannotRead, rangeIn } from './backend/content.js';
export {
  rejectPlaceholder,
  type FolderPage,
  isStubFolder,
  isPlaceholder,
  type Listed,
} from './backend/entries.js';
export { findIfThere } from './backend/resolve.js';
export { Bearer } from './bearer.js';
export { gatewaysOf, isOpenToOthers } from './cluster/gateway-urls.js';
export { newMemoryPools, type PoolLimits } from './cluster/memory-pools.js';
export type { ClusterLocator } from './cluster/open-session.js';
export { Session } from './cluster/session.js';
export { openRemote, openStore } from './connect.js';
export { copy } from './files/copy.js';
export { localFailure } from './files/local/failures.js';
export { temporaryBeside } from './files/local/temporary.js';
export { createYielder } from './files/local/yielder.js';
export { type UserQuota, userQuotaOf } from './files/quota.js';
export { findFile, rangeOf, untilFileReadable, untilReadable, writeFrom } from './files/streams.js';
export { MissingMachines } from './backend/missing-machines.js';
export { VersionLease } from './read/version-lease.js';
export type { LanStore } from './store.js';
export { LiveView } from './sync/offline/live-view.js';
export { LocalState } from './sync/offline/local-state.js';
export { MAX_INDEX_BYTES } from './write/chunk-index.js';
export { PACK_BYTES } from './write/packer.js';
export { BLOCK_BYTES } from './write/saver.js';
