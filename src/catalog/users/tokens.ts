/**
 * The tokens for HTTP, and the share links, which are read-only tokens for one entry. Only their digests are stored. A
 * token works only while the device that made it is enabled.
 */
import { LanStoreError } from '../../base/errors.js';
import { DAY_MS } from '../../base/values/units.js';
import type { Sql } from '../../persist/sqlite/sql.js';
import type { ChangeOf } from '../../protocol/access-records.js';
import { checkAdmin } from '../../security/access.js';
import type { Accounts } from './accounts.js';
import type { Actor, TokenRow } from './actor.js';

const MAX_TOKENS_EACH = 1000;

const SELECT =
  'SELECT id, user, maker, name, is_read_only AS isReadOnly, expires_ms AS expiresMs, entry, use, created_ms AS createdMs FROM tokens';

export class Tokens {
  constructor(
    private readonly sql: Sql,
    private readonly accounts: Accounts,
  ) {}

  create(
    { digest, name, isReadOnly, lifeMs, share }: ChangeOf<'createToken'>,
    { id, device }: Actor,
    timeMs: number,
    entry: Buffer | null,
  ): number {
    this.sql.run('DELETE FROM tokens WHERE user = ? AND expires_ms <= ?', id, timeMs);
    if (
      this.sql.has('SELECT 1 FROM tokens WHERE user = ? LIMIT 1 OFFSET ?', id, MAX_TOKENS_EACH - 1)
    )
      throw new LanStoreError(
        'limit-exceeded',
        `A user has at most ${MAX_TOKENS_EACH} tokens and links. Revoke some: see "lanstore token list".`,
      );
    if (this.#find({ digest }))
      throw new LanStoreError('exists', 'That token has been made already.');
    return this.sql.run(
      'INSERT INTO tokens VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?)',
      digest,
      id,
      device,
      name,
      Number(isReadOnly || entry !== null),
      timeMs + lifeMs,
      entry,
      share?.isOnce ? 'once' : 'any',
      timeMs,
    );
  }

  /** Returns the token's id. */
  revoke(which: ChangeOf<'revokeToken'>, actor: Actor): number {
    const token = this.#find(which);
    if (!token)
      throw new LanStoreError('not-found', 'There is no such token. See "lanstore token list".');
    if (token.user !== actor.id) checkAdmin(actor);
    this.sql.run('DELETE FROM tokens WHERE id = ?', token.id);
    return token.id;
  }

  /**
   * Uses up a link for one download, and gives it a new digest. The download may take a day, however soon the link
   * would have expired.
   */
  use({ id, digest }: ChangeOf<'useShare'>, actor: Actor, timeMs: number): void {
    const token = this.#find({ id });
    if (token?.use !== 'once' || token.user !== actor.id || this.#find({ digest }))
      throw new LanStoreError('revoked', 'That link has been used.');
    this.sql.run(
      "UPDATE tokens SET use = 'used', digest = ?, expires_ms = ? WHERE id = ?",
      digest,
      timeMs + DAY_MS,
      id,
    );
  }

  /** Finds a token only if it is valid now. */
  valid(digest: Buffer, timeMs: number): TokenRow | undefined {
    const token = this.#find({ digest });
    return token && token.expiresMs > timeMs && this.accounts.activeUserOf(token.maker)
      ? token
      : undefined;
  }

  /** Finds a token whether or not it is valid. One that has been revoked is gone. */
  withDigest(digest: Buffer): TokenRow | undefined {
    return this.#find({ digest });
  }

  /** Up to `limit` tokens that have not expired: everyone's, or one user's. */
  list(user: number | undefined, afterId: number, limit: number, timeMs: number): TokenRow[] {
    return this.sql.all(
      `${SELECT} WHERE id > ? AND use != 'used' AND expires_ms > ? AND (? IS NULL OR user = ?) ORDER BY id LIMIT ?`,
      afterId,
      timeMs,
      user ?? null,
      user ?? null,
      limit,
    );
  }

  #find({ id, digest }: Omit<ChangeOf<'revokeToken'>, 'kind'>): TokenRow | undefined {
    return this.sql.get(`${SELECT} WHERE id = ? OR digest = ?`, id ?? null, digest ?? null);
  }
}
