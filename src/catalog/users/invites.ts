import { LanStoreError } from '../../base/errors.js';
import { DAY_MS } from '../../base/values/units.js';
import type { Sql } from '../../persist/sqlite/sql.js';
import type { ChangeOf } from '../../protocol/access-records.js';
import { checkAdmin, isAdmin } from '../../security/access.js';
import type { Accounts } from './accounts.js';
import type { Actor } from './actor.js';

/** After its end, so that whoever comes late is told why. */
const KEPT_MS = 30 * DAY_MS;
/** Of those that one device has made and that are kept. */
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

/** An invite is good only while its maker could still make it. */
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
    const most = isAdmin(maker) ? MAX_ADMIN_INVITES : MAX_INVITES;
    if (
      this.sql.has('SELECT 1 FROM invites WHERE maker = ? LIMIT 1 OFFSET ?', maker.device, most - 1)
    )
      throw new LanStoreError(
        'limit-exceeded',
        `This device has made ${most} invites lately, which is the most.`,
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

  /** Throws unless the invite is good now. */
  check(digest: Buffer, bearer: 'node' | 'user', timeMs: number): InviteRow {
    const invite = this.#find({ digest });
    const refusal = (why: string): LanStoreError =>
      new LanStoreError(
        'denied',
        `The invite ${why}. Ask an admin for a new one from "lanstore invite ${bearer}".`,
      );
    if (!invite) throw refusal('is not known to this cluster');
    if ((invite.admits === 'user') !== (bearer === 'user')) throw refusal(`is not for a ${bearer}`);
    const flaw = this.#flawOf(invite, timeMs);
    if (flaw !== undefined) throw refusal(flaw);
    return invite;
  }

  use(digest: Buffer, bearer: 'node' | 'user', timeMs: number): InviteRow {
    const invite = this.check(digest, bearer, timeMs);
    this.sql.run('UPDATE invites SET used = used + 1 WHERE id = ?', invite.id);
    return invite;
  }

  /** Returns its id. */
  withdraw(which: ChangeOf<'withdrawInvite'>, actor: Actor): number {
    const invite = this.#find(which);
    if (invite?.user !== actor.id) checkAdmin(actor);
    if (!invite)
      throw new LanStoreError('not-found', 'There is no such invite. See "lanstore invite list".');
    this.sql.run('UPDATE invites SET is_withdrawn = 1 WHERE id = ?', invite.id);
    return invite.id;
  }

  /** For when the node or device that came with an invite is shut out. */
  warningOf(id: number | null, timeMs: number): { warning?: string } {
    const invite = id === null ? undefined : this.#find({ id });
    if (!invite || this.#flawOf(invite, timeMs) !== undefined) return {};
    return {
      warning: `The invite that it came with is still good, and would let it in again. To prevent that, run "lanstore invite withdraw ${invite.id}".`,
    };
  }

  /** Up to `most` of those with uses and time left: all, or one user's. */
  open(
    user: number | undefined,
    afterId: number,
    most: number,
    timeMs: number,
  ): { rows: (InviteRow & { suspension: string | undefined })[]; next: number | undefined } {
    const page = this.sql.all<InviteRow>(
      `${SELECT} WHERE id > ? AND (? IS NULL OR user = ?) ORDER BY id LIMIT ?`,
      afterId,
      user ?? null,
      user ?? null,
      most,
    );
    return {
      rows: page
        .filter(
          ({ isWithdrawn, used, uses, expiresMs }) =>
            !isWithdrawn && used < uses && expiresMs > timeMs,
        )
        .map((invite) => ({ ...invite, suspension: this.#flawOf(invite, timeMs) })),
      next: page[most - 1]?.id,
    };
  }

  #find({ id, digest }: Omit<ChangeOf<'withdrawInvite'>, 'kind'>): InviteRow | undefined {
    return this.sql.get(`${SELECT} WHERE id = ? OR digest = ?`, id ?? null, digest ?? null);
  }

  #flawOf(invite: InviteRow, timeMs: number): string | undefined {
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
