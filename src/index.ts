export { type ErrorCode, LanStoreError } from './base/errors.js';
export type { InviteOptions } from './client/admin.js';
export { connect, type ConnectOptions } from './client/connect.js';
export type { FileInfo } from './client/file-info.js';
export { type Login, login, type LoginOptions } from './client/login.js';
export type { Abortable, DiskFree, DiskUsage, LanStore } from './client/store.js';
export type { ReadOptions, WriteOptions } from './client/streams.js';
export type { Problem, Progress, TransferOptions, TransferReport } from './client/transfer.js';
export type { ClusterStatus, NodeStatus } from './protocol/status.js';
