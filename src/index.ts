export { type ErrorCode, LanStoreError } from './base/errors.js';
export type {
  Access,
  Acl,
  AuditEvent,
  AuditOptions,
  DeviceInfo,
  GrantOptions,
  InviteInfo,
  TokenInfo,
  TokenOptions,
  UserInfo,
} from './client/access.js';
export type { InviteOptions } from './client/admin.js';
export { type ConnectOptions, connect } from './client/connect.js';
export type { FileInfo } from './client/file-info.js';
export { type KerberosLoginOptions, loginWithKerberos } from './client/kerberos-login.js';
export { type Login, type LoginOptions, login } from './client/login.js';
export type { Abortable } from './client/session.js';
export type { DiskFree, DiskUsage, LanStore } from './client/store.js';
export type { ReadOptions, WriteOptions } from './client/streams.js';
export type { Problem, Progress, TransferOptions, TransferReport } from './client/transfer.js';
export type { ScrubReport, WaitOptions } from './client/upkeep.js';
export type { VerifyReport } from './client/verify.js';
export type { ClusterStatus, NodeStatus, RepairStatus } from './protocol/status.js';
