/** The protocol level that brought each kind of command. A kind that is missing here does not compile. */
import type { SettingKey } from '../../base/values/setting-values.js';
import type { AccessChange, Authorization } from '../../protocol/access-records.js';
import type { Command } from '../../protocol/commands.js';
import type { Operation } from '../../protocol/operations.js';
import type { LockChange } from '../../protocol/records.js';

type Levels<T extends { kind: string }> = Record<T['kind'], number>;

const COMMANDS: Levels<Command> = {
  adoptCompaction: 1,
  adoptEntries: 2,
  adoptPack: 1,
  beginRepair: 1,
  changeAccess: 1,
  changeLock: 1,
  collect: 1,
  commitPacks: 1,
  createCluster: 1,
  describeNode: 1,
  endFork: 2,
  endRepair: 1,
  endTransactions: 1,
  enrolDevice: 1,
  enrolNode: 1,
  markInvalid: 1,
  noteCollection: 1,
  noteEvents: 1,
  notePresence: 1,
  noteRefusals: 1,
  openTransaction: 1,
  publish: 1,
  raiseLevel: 1,
  readmitNodes: 1,
  renewSeed: 1,
  requestCollection: 1,
  requestScrub: 1,
  setSetting: 1,
  setStanding: 1,
};

const OPERATIONS: Levels<Operation> = {
  describe: 1,
  extendDraft: 1,
  linkFile: 1,
  makeFolder: 1,
  move: 1,
  openPortal: 1,
  putFile: 1,
  putSymlink: 1,
  remove: 1,
  restore: 1,
  updateFile: 1,
};

const ACCESS_CHANGES: Levels<AccessChange> = {
  addGrant: 2,
  addUser: 1,
  createToken: 1,
  grant: 1,
  invite: 1,
  revoke: 1,
  revokeGrant: 2,
  revokeToken: 1,
  setDeviceState: 1,
  setQuota: 1,
  setRole: 1,
  setUserState: 1,
  useShare: 1,
  withdrawInvite: 1,
};

const LOCK_CHANGES: Levels<LockChange> = { release: 1, renew: 1, take: 1 };
const AUTHORIZATIONS: Levels<Authorization> = { invite: 1, kerberos: 1, rescue: 1 };

/** A member that did not know a setting would refuse the entry that the others apply. */
const SETTINGS: Record<SettingKey, number> = {
  code: 1,
  codec: 1,
  dedup: 1,
  'gc.grace': 1,
  'quota.default': 1,
  'repair.after': 1,
  'repair.rate': 1,
  'scrub.every': 1,
  'stale.limit': 1,
  timezone: 1,
  'trash.keep': 1,
  'upload.route': 1,
  'upload.timeout': 1,
  'versions.keep': 1,
  'versions.max': 1,
};

/** The level that a member needs to apply this command, with all that is in it. */
export function levelOf(command: Command): number {
  return partLevels(command).reduce((most, one) => Math.max(most, one), COMMANDS[command.kind]);
}

function partLevels(command: Command): number[] {
  if (command.kind === 'publish') return command.operations.map(({ kind }) => OPERATIONS[kind]);
  if (command.kind === 'changeAccess') return [ACCESS_CHANGES[command.change.kind]];
  if (command.kind === 'changeLock') return [LOCK_CHANGES[command.change.kind]];
  if (command.kind === 'enrolDevice') return [AUTHORIZATIONS[command.authorizedBy.kind]];
  if (command.kind !== 'setSetting') return [];
  return Object.entries(SETTINGS).flatMap(([key, level]) => (key === command.key ? level : []));
}
