/** The commands and records about users and their rights. */
import type { Grant } from '../../security/access.js';
import type { NodeRole } from '../types.js';

export interface NewDevice {
  key: Buffer;
  name: string;
}

/** On whose word a device is enrolled. The leader or a member has checked it. */
export type Authorization =
  | { kind: 'invite'; digest: Buffer }
  /** With `user`, that user is made if no one has the principal yet. */
  | { kind: 'kerberos'; principal: string; user?: string | undefined }
  | { kind: 'rescue'; node: number };

export type AccessChange =
  | {
      kind: 'invite';
      digest: Buffer;
      admits: NodeRole | 'user';
      user?: string | undefined;
      roles: string[];
      uses: number;
      lifeMs: number;
    }
  | { kind: 'withdrawInvite'; id?: number | undefined; digest?: Buffer | undefined }
  | { kind: 'addUser'; user: string; roles: string[]; principal?: string | undefined }
  | { kind: 'setUserState'; user: string; isDisabled: boolean }
  | { kind: 'setQuota'; user: string; quota: 'own' | 'default' | 'none'; bytes: number }
  | { kind: 'setRole'; user: string; role: string; holds: boolean }
  | { kind: 'setDeviceState'; id: number; isDisabled: boolean }
  /** In place of the grantee's grants of that access there. */
  | { kind: 'grant'; path: string; grant: Grant }
  /** Beside them. */
  | { kind: 'addGrant'; path: string; grant: Grant }
  /** Only the one with that access and those times. */
  | { kind: 'revokeGrant'; path: string; grant: Grant }
  | { kind: 'revoke'; path: string; grantee: string }
  | {
      kind: 'createToken';
      digest: Buffer;
      name: string;
      isReadOnly: boolean;
      lifeMs: number;
      share?: { path: string; isOnce: boolean } | undefined;
    }
  /** Gives a link for one download another key, which only the gateway that serves it has. */
  | { kind: 'useShare'; id: number; digest: Buffer }
  | { kind: 'revokeToken'; id?: number | undefined; digest?: Buffer | undefined };

export type ChangeOf<K extends AccessChange['kind']> = Extract<AccessChange, { kind: K }>;

/** What was done or tried, in the words of the audit. */
export interface AuditAction {
  action: string;
  path?: string | undefined;
  detail?: string | undefined;
}

/** An attempt that a node has refused outside the log. */
export interface Refusal extends AuditAction {
  key: Buffer;
  reason: string;
  count: number;
}
