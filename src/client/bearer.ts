import { present } from '../base/errors.js';
import type { ResponseOf } from '../protocol/calls.js';
import { type Lock, PAGE_PROPERTY_ENTRIES } from '../protocol/gateway-calls.js';
import type { Entry, LockChange, Property } from '../protocol/records.js';
import { looksLikeToken, newToken, tokenDigest, tokenSeed } from '../security/token.js';
import { changeAccess } from './admin.js';
import { type Doorstep, openSession } from './connect.js';
import { enrolledKeys } from './login.js';
import { Remote } from './remote.js';
import { Session } from './session.js';

type TokenFacts = ResponseOf<'admitToken'>['token'];
export { looksLikeToken };

/** A client with the rights of a token, and no others. The nodes check it with every call. */
export class Bearer {
  readonly remote: Remote;

  private constructor(
    readonly session: Session,
    private readonly doorstep: Doorstep,
    /** Undefined if the session is a device's own. */
    public token: TokenFacts | undefined,
  ) {
    this.remote = new Remote(session);
  }

  static ofDevice(session: Session, doorstep: Doorstep): Bearer {
    return new Bearer(session, doorstep, undefined);
  }

  /** Fails with `revoked` unless the token is good. */
  static async open(token: string, doorstep: Doorstep): Promise<Bearer> {
    const { cluster, network, addresses } = doorstep;
    const seed = tokenSeed(token);
    const guest = await openSession(
      { keys: { seed, cluster }, contacts: doorstep.contacts },
      network,
      addresses,
    );
    const answer = await guest.lookup('admitToken', {}, undefined).finally(() => guest.close());
    const parts = {
      keys: enrolledKeys(seed, cluster.discovery, answer.certificate),
      contacts: guest.endpoint.book.contacts(),
      isReadOnly: answer.token.readOnly,
    };
    return new Bearer(await openSession(parts, network, addresses), doorstep, answer.token);
  }

  /** Also finds where a shared path is now. */
  async check(signal: AbortSignal): Promise<void> {
    if (this.token) this.token = (await this.session.lookup('admitToken', {}, signal)).token;
  }

  /** Uses up a link for one download. Only the client that it returns can read the file from then on. */
  async useUp(signal: AbortSignal): Promise<Bearer> {
    const successor = newToken(this.session.random);
    await changeAccess(
      this.session,
      { kind: 'useShare', id: present(this.token).id, digest: tokenDigest(successor) },
      signal,
    );
    return Bearer.open(successor, this.doorstep);
  }

  async locks(path: string, below: boolean, signal: AbortSignal): Promise<Lock[]> {
    return (await this.session.lookup('listLocks', { path, below }, signal)).locks;
  }

  async changeLock(change: LockChange, signal: AbortSignal): Promise<void> {
    await this.session.link.change('changeLock', { change }, signal);
  }

  async properties(entries: Entry[], signal: AbortSignal): Promise<Map<Entry, Property[]>> {
    const [found, left] = [
      new Map<Entry, Property[]>(),
      entries.filter(({ hasProperties }) => hasProperties),
    ];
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
