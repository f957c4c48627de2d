/**
 * A gateway's client for one token, with that token's rights and no others, or for the gateway's own device.
 *
 * A token's bearer has a session of its own, whose key is derived from the token, and no cache. The gateway closes that
 * session. The nodes check the token with every call, so the gateway decides no rights itself.
 */
import { LanStoreError, present } from '../base/errors.js';
import { MIB } from '../base/limits.js';
import { isWithin } from '../base/paths.js';
import { formatSize } from '../base/values/units.js';
import type { ResponseOf } from '../protocol/calls.js';
import { type Lock, PAGE_PROPERTY_ENTRIES } from '../protocol/calls/lock-calls.js';
import type { Entry, LockChange, Property } from '../protocol/records.js';
import { newToken, tokenDigest, tokenSeed } from '../security/token.js';
import { changeAccess } from './admin/admin.js';
import { type ClusterLocator, openSession } from './cluster/open-session.js';
import { findIfThere } from './backend/resolve.js';
import { enrolledKeys } from './cluster/login.js';
import { openRemote } from './connect.js';
import type { Remote } from './remote.js';
import { Session } from './cluster/session.js';
import type { MemoryPools } from './cluster/memory-pools.js';

/**
 * Free space is checked only for uploads of this size or more. A smaller one is not worth a call of `status`, and fails
 * soon enough in a full cluster.
 */
const MIN_SPACE_CHECK_BYTES = 256 * MIB;

type AdmittedToken = ResponseOf<'admitToken'>['token'];

export class Bearer {
  readonly remote: Remote;

  private constructor(
    readonly session: Session,
    private readonly locator: ClusterLocator,
    /** What the cluster says of the token. It is undefined if the session is a device's own. */
    public token?: AdmittedToken,
  ) {
    this.remote = openRemote(session);
  }

  static ofDevice(session: Session, locator: ClusterLocator): Bearer {
    return new Bearer(session, locator);
  }

  /** Opens a session for a token. Fails with `revoked` unless the token is valid. */
  static async open(token: string, locator: ClusterLocator, shared?: MemoryPools): Promise<Bearer> {
    const { cluster, network, addresses } = locator;
    const seed = tokenSeed(token);
    const guest = await openSession(
      { keys: { seed, cluster }, contacts: locator.contacts },
      network,
      addresses,
    );
    const answer = await guest.lookup('admitToken', {}).finally(() => guest.close());
    const parts = {
      keys: enrolledKeys(seed, cluster.discovery, answer.certificate),
      contacts: guest.endpoint.book.contacts(),
      isReadOnly: answer.token.readOnly,
      shared,
    };
    return new Bearer(await openSession(parts, network, addresses), locator, answer.token);
  }

  /** Checks that the token is still valid, and learns where a shared path has moved to. */
  async check(signal: AbortSignal): Promise<void> {
    if (this.token) this.token = (await this.session.lookup('admitToken', {}, signal)).token;
  }

  /** Revokes this bearer's token. It does nothing for a device. */
  async revoke(signal: AbortSignal): Promise<void> {
    if (this.token)
      await changeAccess(this.session, { kind: 'revokeToken', id: this.token.id }, signal);
  }

  /** Uses up a link that allows one download. From then on, only the bearer that it returns can read the file. */
  async useUp(signal: AbortSignal): Promise<Bearer> {
    const successor = newToken(this.session.random);
    await changeAccess(
      this.session,
      { kind: 'useShare', id: present(this.token).id, digest: tokenDigest(successor) },
      signal,
    );
    return Bearer.open(successor, this.locator, this.session.shared);
  }

  /** Refuses a file of this size for lack of rights, quota or space, before any of it is sent. */
  async checkUpload(path: string, bytes: number, signal: AbortSignal): Promise<void> {
    const { remote, session } = this;
    await remote.checkWritable([{ path, bytes }], signal);
    if (bytes < MIN_SPACE_CHECK_BYTES) return;
    const [{ status }, earlier, portals] = await Promise.all([
      session.lookup('status', {}, signal),
      findIfThere(remote, path, signal),
      remote.portalsIfAny(signal),
    ]);
    // A new version may share all of the earlier one.
    const newBytes = bytes - (earlier?.entry.size ?? 0);
    const isOutside = portals.some((portal) => isWithin(path, portal));
    if (status.writable && !isOutside && newBytes > status.availableBytes)
      throw new LanStoreError(
        'no-space',
        `The cluster has room for about ${formatSize(status.availableBytes)}, and that needs ${formatSize(newBytes)}.`,
      );
  }

  async locks(path: string, below: boolean, signal: AbortSignal): Promise<Lock[]> {
    return (await this.session.lookup('listLocks', { path, below }, signal)).locks;
  }

  async changeLock(change: LockChange, signal: AbortSignal): Promise<void> {
    await this.session.link.change('changeLock', { change }, signal);
  }

  async properties(entries: Entry[], signal: AbortSignal): Promise<Map<Entry, Property[]>> {
    const found = new Map<Entry, Property[]>();
    const left = entries.filter(({ hasProperties }) => hasProperties);
    while (left.length > 0) {
      const page = left.splice(0, PAGE_PROPERTY_ENTRIES);
      const { all } = await this.session.lookup(
        'listProperties',
        { ids: page.map(({ id }) => id) },
        signal,
      );
      page.forEach((entry, at) => found.set(entry, all[at] ?? []));
    }
    return found;
  }
}
