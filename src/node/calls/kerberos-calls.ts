/**
 * The node's side of `login --kerberos`. The client's side is src/client/cluster/kerberos-login.ts.
 *
 * The state of a login is kept by connection, and each side proves that the exchange was made for this channel's two
 * keys, so a ticket cannot be replayed on another channel.
 */
import { LanStoreError } from '../../base/errors.js';
import { KIB } from '../../base/limits.js';
import type { Connection } from '../../mcast/connection.js';
import type { Handlers } from '../../protocol/invoke.js';
import { checkName } from '../../security/names.js';
import {
  type AcceptedContext,
  bindingOf,
  type Keytab,
  splitPrincipal,
} from '../../security/kerberos.js';
import { enrolDevice, type EnrolmentParts } from './enrolment-calls.js';

/** Active Directory's tickets list a user's groups, and reach 48,000 bytes. */
const MAX_TOKEN_BYTES = 64 * KIB;

interface KerberosParts extends EnrolmentParts {
  keytab?: Keytab | undefined;
}

export function kerberosCalls(
  parts: KerberosParts,
): Handlers<'kerberosService' | 'kerberosOffer' | 'kerberosProve'> {
  const { id, endpoint, consensus, links, trust, keytab } = parts;
  const tokens = new WeakMap<Connection, Buffer>();
  const accepted = new WeakMap<Connection, AcceptedContext>();

  function requireKeytab(): Keytab {
    if (keytab) return keytab;
    throw new LanStoreError(
      'not-found',
      'This node takes no Kerberos logins. Start it with --keytab.',
    );
  }

  return {
    kerberosService: () => ({ service: requireKeytab().service }),

    kerberosOffer({ part, isLast }, { connection, key }) {
      const acceptor = requireKeytab();
      const token = Buffer.concat([tokens.get(connection) ?? Buffer.alloc(0), part]);
      tokens.delete(connection);
      if (token.length > MAX_TOKEN_BYTES)
        throw new LanStoreError(
          'limit-exceeded',
          `A Kerberos token has at most ${MAX_TOKEN_BYTES} bytes.`,
        );
      if (!isLast) {
        tokens.set(connection, token);
        return { token: Buffer.alloc(0), proof: Buffer.alloc(0) };
      }
      const security = acceptor.accept(token);
      accepted.set(connection, security);
      return { token: security.reply, proof: security.wrap(bindingOf('node', key, endpoint.key)) };
    },

    async kerberosProve({ proof, name }, { connection, key, signal }) {
      const security = accepted.get(connection);
      accepted.delete(connection);
      if (!security?.unwrap(proof).equals(bindingOf('device', key, endpoint.key)))
        throw new LanStoreError('denied', 'The Kerberos ticket was not shown for this channel.');
      const device = { key, name };
      const { principal } = security;
      const { leader } = consensus;
      const authorizedBy = { principal, user: userFor(principal, requireKeytab().service) };
      if (leader === undefined)
        throw new LanStoreError(
          'unavailable',
          'The cluster has no leader. Switch on more of its nodes.',
        );
      const joined = await (leader === id
        ? enrolDevice(parts, device, { kind: 'kerberos', ...authorizedBy })
        : links.call(leader, 'enrolPrincipal', { device, ...authorizedBy }, { signal }));
      return { ...joined, discovery: trust.discovery };
    },
  };
}

/**
 * The user that a principal maps to by default. Only a plain name in the service's own realm has one: `host/pc-1` and
 * `alice@OTHER` do not.
 */
function userFor(principal: string, service: string): string | undefined {
  const { name, realm } = splitPrincipal(principal);
  try {
    return realm === splitPrincipal(service).realm ? checkName('user', name) : undefined;
  } catch {
    return undefined;
  }
}
