/**
 * The invites by which nodes and devices enrol. Only the digest of an invite's secret is stored. An invite is valid
 * only while the device that made it could still make it.
 */
import { LanStoreError } from '../../base/errors.js';
import { DAY_MS } from '../../base/values/units.js';
import type { Sql } from '../../persist/sqlite/sql.js';
import type { ChangeOf } from '../../protocol/access-records.js';
import { checkAdmin, isAdmin } from '../../security/access.js';
import type { Accounts } from './accounts.js';
import type { Actor } from './actor.js';

/** How long an invite is kept after it expires, so that whoever comes late is told why it fails. */
const KEPT_MS = 30 * DAY_MS;
/** How many of the kept invites one device may have made. */
const MAX_INVITES = 1000;
const MAX_ADMIN_INVITES = 100_000;

export interface InviteRow {
  id: number;
  admits: ChangeOf<'invite'>['admits'];
  user: number | null;
  maker: number;
  uses: number;
  used: number;
  expiresMs: number;
  isWithdrawn: number;
}

const SELECT =
  'SELECT id, admits, user, maker, uses, used, expires_ms AS expiresMs, is_withdrawn AS isWithdrawn FROM invites';

export class Invites {
  constructor(
    private readonly sql: Sql,
    private readonly accounts: Accounts,
  ) {}

  create(
    { digest, admits, uses, lifeMs }: ChangeOf<'invite'>,
    user: number | null,
    maker: Actor,
    timeMs: number,
  ): number {
    this.sql.run('DELETE FROM invites WHERE expires_ms < ?', timeMs - KEPT_MS);
    const limit = isAdmin(maker) ? MAX_ADMIN_INVITES : MAX_INVITES;
    if (
      this.sql.has(
        'SELECT 1 FROM invites WHERE maker = ? LIMIT 1 OFFSET ?',
        maker.device,
        limit - 1,
      )
    )
      throw new LanStoreError(
        'limit-exceeded',
        `This device has made ${limit} invites lately, which is the most.`,
      );
    if (this.#find({ digest }))
      throw new LanStoreError('exists', 'That invite has been made already.');
    return this.sql.run(
      'INSERT INTO invites VALUES (NULL, ?, ?, ?, ?, ?, 0, ?, 0)',
      digest,
      admits,
      user,
      maker.device,
      uses,
      timeMs + lifeMs,
    );
  }

  /** Throws unless the invite is valid now. */
  check(digest: Buffer, bearer: 'node' | 'user', timeMs: number): InviteRow {
    const invite = this.#find({ digest });
    const refusal = (why: string): LanStoreError =>
      new LanStoreError(
        'denied',
        `The invite ${why}. Ask an admin for a new one from "lanstore invite ${bearer}".`,
      );
    if (!invite) throw refusal('is not known to this cluster');
    if ((invite.admits === 'user') !== (bearer === 'user')) throw refusal(`is not for a ${bearer}`);
    const reason = this.#whyInvalid(invite, timeMs);
    if (reason !== undefined) throw refusal(reason);
    return invite;
  }

  use(digest: Buffer, bearer: 'node' | 'user', timeMs: number): InviteRow {
    const invite = this.check(digest, bearer, timeMs);
    this.sql.run('UPDATE invites SET used = used + 1 WHERE id = ?', invite.id);
    return invite;
  }

  /** Returns the invite's id. */
  withdraw(which: ChangeOf<'withdrawInvite'>, actor: Actor): number {
    const invite = this.#find(which);
    if (invite?.user !== actor.id) checkAdmin(actor);
    if (!invite)
      throw new LanStoreError('not-found', 'There is no such invite. See "lanstore invite list".');
    this.sql.run('UPDATE invites SET is_withdrawn = 1 WHERE id = ?', invite.id);
    return invite.id;
  }

  /** A warning for whoever shuts out a node or a device, if the invite that it came with would let it in again. */
  warningOf(id: number | null, timeMs: number): { warning?: string } {
    const invite = id === null ? undefined : this.#find({ id });
    if (!invite || this.#whyInvalid(invite, timeMs) !== undefined) return {};
    return {
      warning: `The invite that it came with is still good, and would let it in again. To prevent that, run "lanstore invite withdraw ${invite.id}".`,
    };
  }

  /** Of the next `limit` invites, those with uses and time left: everyone's, or one user's. */
  open(
    user: number | undefined,
    afterId: number,
    limit: number,
    timeMs: number,
  ): { rows: (InviteRow & { suspension: string | undefined })[]; next: number | undefined } {
    const page = this.sql.all<InviteRow>(
      `${SELECT} WHERE id > ? AND (? IS NULL OR user = ?) ORDER BY id LIMIT ?`,
      afterId,
      user ?? null,
      user ?? null,
      limit,
    );
    return {
      rows: page
        .filter(
          ({ isWithdrawn, used, uses, expiresMs }) =>
            !isWithdrawn && used < uses && expiresMs > timeMs,
        )
        .map((invite) => ({ ...invite, suspension: this.#whyInvalid(invite, timeMs) })),
      next: page[limit - 1]?.id,
    };
  }

  #find({ id, digest }: Omit<ChangeOf<'withdrawInvite'>, 'kind'>): InviteRow | undefined {
    return this.sql.get(`${SELECT} WHERE id = ? OR digest = ?`, id ?? null, digest ?? null);
  }

  #whyInvalid(invite: InviteRow, timeMs: number): string | undefined {
    if (invite.isWithdrawn) return 'has been withdrawn';
    if (invite.used >= invite.uses) return 'has been used up';
    if (invite.expiresMs <= timeMs)
      return `has expired: it ended at ${new Date(invite.expiresMs).toISOString()}, and the cluster's clock says ${new Date(timeMs).toISOString()}`;
    const maker = this.accounts.activeUserOf(invite.maker);
    if (!maker || (maker.id !== invite.user && !isAdmin(maker)))
      return 'comes from a user or device that may no longer invite';
    return invite.user !== null && this.accounts.user(invite.user).isDisabled
      ? 'is for a user who is disabled'
      : undefined;
  }
}
