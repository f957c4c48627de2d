import type { ResponseOf } from '../../protocol/calls.js';
import type { Abortable } from '../cluster/session.js';

/** The results and options of the methods of `Access`. */

export interface DeviceInfo {
  id: number;
  user: string;
  /** Its host name when it logged in. */
  name: string;
  disabled: boolean;
  created: Date;
}

export interface InviteInfo {
  id: number;
  admits: 'member' | 'storage' | 'user';
  user?: string | undefined;
  madeBy: string;
  uses: number;
  used: number;
  expires: Date;
  /** Its user or its maker is disabled, or its maker is no admin now. It works again if that changes. */
  suspended: boolean;
  /** Why, as the end of a sentence that begins with "The invite". */
  suspension?: string | undefined;
}

export interface TokenInfo {
  id: number;
  user: string;
  name: string;
  readOnly: boolean;
  expires: Date;
  /** The device that made it is disabled. */
  suspended: boolean;
  /** Of a share link. The path is empty once it has been removed. */
  share?: { path: string; once: boolean } | undefined;
}

export interface AuditEvent extends Omit<ResponseOf<'readAudit'>['items'][number], 'timeMs'> {
  time: Date;
}

/** In the cluster's time zone, written as for the command: `mon-fri`, `08:00-18:00`, `2027-01-31`. */
export interface GrantOptions extends Abortable {
  days?: string | undefined;
  hours?: string | undefined;
  until?: string | Date | undefined;
}

export interface GrantChangeOptions extends GrantOptions {
  /** Keeps the grantee's other grants of that access on the path, such as the hours of another day. */
  add?: boolean | undefined;
}

export interface RevokeOptions extends GrantOptions {
  /** Takes back only the grant with this access and exactly these times. */
  access?: 'read' | 'write' | undefined;
}

export interface TokenOptions extends Abortable {
  /** By default 30 days. */
  ttlMs?: number | undefined;
  readOnly?: boolean | undefined;
  /** What it is for, to tell it from others. */
  name?: string | undefined;
}

export interface AuditOptions extends Abortable {
  user?: string | undefined;
  /** It, or anything below it. */
  path?: string | undefined;
  withinMs?: number | undefined;
  refusedOnly?: boolean | undefined;
}
