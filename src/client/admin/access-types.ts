/** The results and options of the methods of `Access`. */
import type { ResponseOf } from '../../protocol/calls.js';
import type { Abortable } from '../cluster/session.js';

/** Describes a device that a user has logged in on. */
export interface DeviceInfo {
  id: number;
  user: string;
  /** This was the device's host name when it logged in. */
  name: string;
  disabled: boolean;
  created: Date;
}

/** Describes an invite, without its secret. */
export interface InviteInfo {
  id: number;
  admits: 'member' | 'storage' | 'user';
  user?: string | undefined;
  madeBy: string;
  uses: number;
  used: number;
  expires: Date;
  /**
   * An invite is suspended while its user or its maker is disabled, or its maker is no longer an admin. It works again
   * if that changes.
   */
  suspended: boolean;
  /** This says why it is suspended, as the end of a sentence that begins with "The invite". */
  suspension?: string | undefined;
}

/** Describes a token or a share link, without its secret. */
export interface TokenInfo {
  id: number;
  user: string;
  name: string;
  readOnly: boolean;
  expires: Date;
  /** A token is suspended while the device that made it is disabled. */
  suspended: boolean;
  /** Only a share link has this. The path is empty once the shared file or folder has been removed. */
  share?: { path: string; once: boolean } | undefined;
}

/** Describes one action in the audit: who did or tried what, and when. */
export interface AuditEvent extends Omit<ResponseOf<'readAudit'>['items'][number], 'timeMs'> {
  time: Date;
}

/**
 * These options limit a grant to certain times. They are in the cluster's time zone, and are written as for the
 * command: `mon-fri`, `08:00-18:00`, `2027-01-31`.
 */
export interface GrantOptions extends Abortable {
  days?: string | undefined;
  hours?: string | undefined;
  until?: string | Date | undefined;
}

export interface GrantChangeOptions extends GrantOptions {
  /** If true, the grantee's other grants of that access on the path are kept, such as the hours of another day. */
  add?: boolean | undefined;
}

export interface RevokeOptions extends GrantOptions {
  /** If this is given, only the grant with this access and exactly these times is revoked. */
  access?: 'read' | 'write' | undefined;
}

export interface TokenOptions extends Abortable {
  /** The token is valid for this long. The default is 30 days. */
  ttlMs?: number | undefined;
  readOnly?: boolean | undefined;
  /** The name says what the token is for, to tell it from others. */
  name?: string | undefined;
}

export interface AuditOptions extends Abortable {
  user?: string | undefined;
  /** Only events at or below this path are listed. */
  path?: string | undefined;
  /** Only events that are at most this old are listed. */
  withinMs?: number | undefined;
  refusedOnly?: boolean | undefined;
}
