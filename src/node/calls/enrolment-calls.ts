/**
 * The handlers that enrol nodes and devices and issue their certificates. The caller proves its right with an invite,
 * with a member's data folder, or through Kerberos (kerberos-calls.ts).
 */
import { LanStoreError, present } from '../../base/errors.js';
import { checkLabel } from '../../base/text.js';
import type { Authorization, NewDevice } from '../../protocol/access-records.js';
import type { ResponseOf } from '../../protocol/calls.js';
import type { Handlers } from '../../protocol/invoke.js';
import { inviteDigest, rescues } from '../../security/credentials.js';
import type { Authority } from '../access/authority.js';
import { actorOf } from '../access/rights-check.js';
import { readyToRead } from '../log/cluster-view.js';
import { enrolNode } from '../membership/replacement.js';
import { checkNotRemoved } from '../peers/clone-detection.js';
import { contactsOf, type PeerParts } from '../peers/links.js';
import { submit, type WriteParts } from '../writes/acknowledgement.js';

export interface EnrolmentParts extends WriteParts, PeerParts {
  authority: Authority;
}

/** Enrols a device, on the leader. A key is enrolled only once, so a retry is harmless. */
export async function enrolDevice(
  parts: EnrolmentParts,
  { key, name }: NewDevice,
  authorizedBy: Authorization,
): Promise<ResponseOf<'joinDevice'>> {
  const { catalog, authority, endpoint, logger } = parts;
  const { accounts, nodes } = catalog;
  const device = { key, name: checkLabel('device name', name) };
  const id = present(
    (await submit(parts, { kind: 'enrolDevice', device, authorizedBy }, 'availableCopies')).id,
  );
  const user = accounts.user(present(accounts.device(id)).user);
  logger.info({ user: user.name, device: id, by: authorizedBy.kind }, 'A device has logged in');
  return {
    certificate: authority.certify({ key, role: 'user', id, user: user.id }),
    user: user.name,
    contacts: contactsOf(endpoint, nodes.enrolled()),
  };
}

export function enrolmentCalls(
  parts: EnrolmentParts,
): Handlers<'joinNode' | 'joinDevice' | 'rescueAdmin' | 'enrolPrincipal'> {
  const { catalog, authority, endpoint, time, logger } = parts;
  const { nodes, accounts, invites, protocolLevel } = catalog;

  /**
   * Returns the invite's digest. It is checked before anything is proposed, so that bad invites cannot grow the log.
   */
  async function checkInvite(
    secret: Buffer,
    bearer: 'node' | 'user',
    isEnrolled: () => unknown,
  ): Promise<Buffer> {
    await readyToRead(parts, false);
    const digest = inviteDigest(secret);
    if (!isEnrolled()) invites.check(digest, bearer, time.nowMs());
    return digest;
  }

  return {
    async joinNode({ secret, signingKey, name, cards = [] }, { key, protocol }) {
      const digest = await checkInvite(secret, 'node', () => nodes.withKey(key));
      checkNotRemoved(nodes.withKey(key));
      protocolLevel.checkSpeaks(protocol);
      const node = { key, signingKey, name: checkLabel('node name', name), protocol };
      if (!nodes.withKey(key)) await enrolNode(parts, digest, node, cards);
      const { id, role, name: given } = present(nodes.withKey(key));
      logger.info({ role, node: given }, 'A node has joined');
      return {
        certificate: authority.certify({ key, role, id }),
        formerCertificates: role === 'storage' ? authority.certifyFormerly({ key, role, id }) : [],
        contacts: contactsOf(endpoint, nodes.enrolled()),
      };
    },

    async joinDevice({ secret, name }, { key }) {
      const digest = await checkInvite(
        secret,
        'user',
        () => accounts.deviceWith(key) && actorOf(parts, { key }),
      );
      return enrolDevice(parts, { key, name }, { kind: 'invite', digest });
    },

    async rescueAdmin({ proof, name }, { key }) {
      await readyToRead(parts, false);
      const rescue = rescues.check(
        proof,
        ({ node }) => nodes.members().find(({ id }) => id === node)?.signingKey,
      );
      if (rescue?.device.equals(key))
        return enrolDevice(parts, { key, name }, { kind: 'rescue', node: rescue.node });
      throw new LanStoreError(
        'denied',
        'That is not the data folder of a member. A storage-only or removed node cannot let an admin in.',
      );
    },

    enrolPrincipal: ({ device, ...authorizedBy }) =>
      enrolDevice(parts, device, { kind: 'kerberos', ...authorizedBy }),
  };
}
