import { LanStoreError, present } from '../../base/errors.js';
import { checkLabel } from '../../base/text.js';
import type { Authorization, NewDevice } from '../../protocol/access-records.js';
import type { ResponseOf } from '../../protocol/calls.js';
import type { Handlers } from '../../protocol/invoke.js';
import { inviteDigest, rescues } from '../../security/credentials.js';
import { actorOf } from '../access/rights-check.js';
import { allContacts, type Context } from '../context.js';
import { readyToRead, submit } from '../writes/acknowledgement.js';
import { checkNotRemoved } from '../peers/clone-detection.js';

/** On the leader. A key is enrolled once, so this may be repeated. */
export async function enrolDevice(
  context: Context,
  { key, name }: NewDevice,
  authorizedBy: Authorization,
): Promise<ResponseOf<'joinDevice'>> {
  const {
    catalog: { accounts },
    authority,
    logger,
  } = context;
  const device = { key, name: checkLabel('device name', name) };
  const id = present(
    (await submit(context, { kind: 'enrolDevice', device, authorizedBy }, 'setting')).id,
  );
  const user = accounts.user(present(accounts.device(id)).user);
  logger.info({ user: user.name, device: id, by: authorizedBy.kind }, 'A device has logged in');
  return {
    certificate: authority.certify({ key, role: 'user', id, user: user.id }),
    user: user.name,
    contacts: allContacts(context),
  };
}

/** Letting nodes and devices in. */
export function enrolmentCalls(
  context: Context,
): Handlers<'joinNode' | 'joinDevice' | 'rescueAdmin' | 'enrolPrincipal'> {
  const {
    catalog: { nodes, accounts, invites },
    authority,
    time,
    logger,
  } = context;

  /** Checked before the log, so that a guest with a bad invite cannot make it grow. */
  async function admit(
    secret: Buffer,
    bearer: 'node' | 'user',
    known: () => unknown,
  ): Promise<Buffer> {
    await readyToRead(context, false);
    const digest = inviteDigest(secret);
    if (!known()) invites.check(digest, bearer, time.nowMs());
    return digest;
  }

  return {
    async joinNode({ secret, signingKey, name }, { key, protocol }) {
      const digest = await admit(secret, 'node', () => nodes.withKey(key));
      checkNotRemoved(nodes.withKey(key));
      context.catalog.protocolLevel.checkSpeaks(protocol);
      const node = { key, signingKey, name: checkLabel('node name', name), protocol };
      if (!nodes.withKey(key))
        await submit(context, { kind: 'enrolNode', digest, node }, 'setting');
      const { id, role, name: given } = present(nodes.withKey(key));
      logger.info({ role, node: given }, 'A node has joined');
      return {
        certificate: authority.certify({ key, role, id }),
        formerCertificates: role === 'storage' ? authority.certifyFormerly({ key, role, id }) : [],
        contacts: allContacts(context),
      };
    },

    async joinDevice({ secret, name }, { key }) {
      const digest = await admit(
        secret,
        'user',
        () => accounts.deviceWith(key) && actorOf(context, { key }),
      );
      return enrolDevice(context, { key, name }, { kind: 'invite', digest });
    },

    async rescueAdmin({ proof, name }, { key }) {
      await readyToRead(context, false);
      const rescue = rescues.check(
        proof,
        ({ node }) => nodes.members().find(({ id }) => id === node)?.signingKey,
      );
      if (rescue?.device.equals(key))
        return enrolDevice(context, { key, name }, { kind: 'rescue', node: rescue.node });
      throw new LanStoreError(
        'denied',
        'That is not the data folder of a member. A storage-only or removed node cannot let an admin in.',
      );
    },

    enrolPrincipal: ({ device, ...authorizedBy }) =>
      enrolDevice(context, device, { kind: 'kerberos', ...authorizedBy }),
  };
}
