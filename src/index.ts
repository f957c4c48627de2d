/** The library's entry. Everything that it exports is public, and docs/library.md describes it. */
import './base/system/node-version-guard.js';

export { type ErrorCode, LanStoreError } from './base/errors.js';
export type { Access } from './client/admin/access.js';
export type {
  AuditEvent,
  AuditOptions,
  DeviceInfo,
  GrantChangeOptions,
  GrantOptions,
  InviteInfo,
  RevokeOptions,
  TokenInfo,
  TokenOptions,
} from './client/admin/access-types.js';
export type { InviteOptions } from './client/admin/admin.js';
export type { Available } from './base/values/availability-values.js';
export type { PolicyOptions } from './client/admin/availability.js';
export type {
  AvailabilityReport,
  FolderPolicy,
  HourAvailability,
  PolicyPreview,
} from './protocol/availability.js';
export type { Conflict } from './client/sync/conflict.js';
export type { ConnectOptions } from './client/cluster/open-session.js';
export { connect } from './client/connect.js';
export type { FileInfo } from './client/files/file-info.js';
export type { FolderSyncOptions } from './client/sync/folder-sync/folder-sync.js';
export type { TrashInfo, VersionInfo } from './client/files/history.js';
export { type KerberosLoginOptions, loginWithKerberos } from './client/cluster/kerberos-login.js';
export type { GetOptions } from './client/files/local/get.js';
export { type Login, type LoginOptions, login } from './client/cluster/login.js';
export type { EventOptions } from './client/admin/monitoring.js';
export type { MutableFile } from './client/files/mutable-file.js';
export type { CacheInfo, Offline, WaitingChange } from './client/sync/offline/offline.js';
export type { ExposeOptions } from './client/outside/expose.js';
export type { Abortable } from './client/cluster/session.js';
export type { DiskFree, DiskUsage, LanStore } from './client/store.js';
export type { ReadOptions, WriteOptions } from './client/files/streams.js';
export type { SyncOptions, SyncReport } from './client/sync/sync-report.js';
export type {
  Problem,
  Progress,
  TransferOptions,
  TransferReport,
} from './client/backend/transfer.js';
export type { CollectionReport, ScrubReport, WaitOptions } from './client/admin/maintenance.js';
export type { NodeSelection, RetirementPreview } from './client/admin/retirement.js';
export type { StopReport } from './protocol/stop-report.js';
export type { VerifyReport } from './client/read/verify.js';
export type { WakeReport, WakeTarget } from './client/admin/wake.js';
export type { Acl, GrantInfo, UserInfo } from './protocol/calls/access-calls.js';
export type { ClusterEvent, EventKind, Sample, Span } from './protocol/monitoring.js';
export type {
  AlwaysStatus,
  ClusterStatus,
  FileCounts,
  Load,
  Needed,
  NodeStatus,
  RepairStatus,
  Verdict,
  Preview,
  WriteNeed,
} from './protocol/status.js';
