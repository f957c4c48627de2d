import { encode, list } from '../base/codec.js';
import { present } from '../base/errors.js';
import { blake3 } from '../base/hash.js';
import { MAX_NODES } from '../base/limits.js';
import { checkLabel } from '../base/text.js';
import { contactCodec } from '../mcast/address-book.js';
import type { Report } from '../protocol/calls.js';
import type { Handlers } from '../protocol/invoke.js';
import { inviteDigest } from '../security/credentials.js';
import { notLeader } from './consensus.js';
import { allContacts, type Context, contactOf } from './context.js';
import { readyToLead, submit } from './ordering.js';

/** Free disk changes all day. The catalog follows only a change by more than this share. */
const CAPACITY_DRIFT = 0.25;

const contactsCodec = list(contactCodec, MAX_NODES);

/** Finding nodes, and letting nodes and devices in. */
export function membershipCalls(
  context: Context,
): Handlers<'locate' | 'ping' | 'report' | 'createInvite' | 'joinNode' | 'joinDevice'> {
  const { catalog, consensus, links, authority, time, logger, presence } = context;

  /** Checked before the log, so that a guest with a bad invite cannot make it grow. */
  async function admit(
    secret: Buffer,
    admits: 'node' | 'user',
    isEnrolled: () => boolean,
  ): Promise<Buffer> {
    await readyToLead(context);
    const digest = inviteDigest(secret);
    if (!isEnrolled()) catalog.roster.checkInvite(digest, admits, time.nowMs());
    return digest;
  }

  return {
    locate(_, { certificate }) {
      const key = consensus.leader === undefined ? undefined : links.keyOf(consensus.leader);
      const contacts = certificate ? allContacts(context) : [];
      return { leader: key && contactOf(context, key), appliedSlot: catalog.appliedSlot, contacts };
    },

    ping: () => ({}),

    async report({ report, digest: known }, { certificate }) {
      await acceptReport(context, present(certificate).id, report);
      const contacts = allContacts(context);
      const digest = blake3(encode(contactsCodec, contacts));
      return {
        timeMs: time.nowMs(),
        digest,
        contacts: digest.equals(known) ? undefined : contacts,
      };
    },

    async createInvite({ request, ...invite }, peer) {
      await submit(context, { kind: 'createInvite', ...invite }, 'setting', { peer, request });
      return { contacts: presence.upNodes().map(({ key }) => contactOf(context, key)) };
    },

    async joinNode({ request, secret, signingKey, name }, peer) {
      const { key } = peer;
      const digest = await admit(secret, 'node', () =>
        catalog.roster.nodes().some((node) => node.key.equals(key)),
      );
      const node = { key, signingKey, name: checkLabel('node name', name) };
      const id = present(
        (await submit(context, { kind: 'enrolNode', digest, node }, 'setting', { peer, request }))
          .id,
      );
      logger.info({ node: catalog.roster.node(id)?.name }, 'A node has joined');
      return {
        certificate: authority.certify({ key, role: 'member', id }),
        contacts: allContacts(context),
      };
    },

    async joinDevice({ request, secret }, peer) {
      const { key } = peer;
      const digest = await admit(secret, 'user', () => catalog.roster.userOf(key) !== undefined);
      const id = present(
        (await submit(context, { kind: 'enrolDevice', digest, key }, 'setting', { peer, request }))
          .id,
      );
      logger.info({ user: id }, 'A device has logged in');
      return {
        certificate: authority.certify({ key, role: 'user', id }),
        contacts: allContacts(context),
      };
    },
  };
}

/** On the leader: notes a node's report, and puts a lasting change into the catalog. */
export async function acceptReport(context: Context, id: number, report: Report): Promise<void> {
  const { catalog, consensus, presence, endpoint } = context;
  const node = catalog.roster.node(id);
  if (!consensus.isLeading || !node) throw notLeader();
  presence.record(id, report);
  endpoint.book.learn({ key: node.key, addresses: report.addresses });
  const { name = node.askedName, zone = node.zone, capacityBytes } = report;
  const hasDrifted =
    Math.abs(capacityBytes - node.capacityBytes) > CAPACITY_DRIFT * node.capacityBytes;
  if (name === node.askedName && zone === node.zone && !hasDrifted) return;
  await submit(context, { kind: 'describeNode', node: id, name, zone, capacityBytes }, 'step');
}
