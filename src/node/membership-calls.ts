import { encode, list } from '../base/codec.js';
import { present } from '../base/errors.js';
import { blake3 } from '../base/hash.js';
import { MAX_NODES } from '../base/limits.js';
import { checkLabel } from '../base/text.js';
import { type Contact, contactCodec } from '../mcast/address-book.js';
import type { Introduction, Report } from '../protocol/calls.js';
import type { Handlers } from '../protocol/invoke.js';
import { inviteDigest } from '../security/credentials.js';
import { notLeader } from './consensus.js';
import { allContacts, contactOf, type Context } from './context.js';
import type { LeaderDuties } from './leader-duties.js';
import { readyToRead, submit } from './ordering.js';
import { checkRun } from './twins.js';

/** Free disk changes all day. The catalog follows only a change by more than this share. */
const CAPACITY_DRIFT = 0.25;
const DIRECTORY_MS_PER_NODE = 100;

const contactsCodec = list(contactCodec, MAX_NODES);

/** Finding nodes, and letting nodes and devices in. */
export function membershipCalls(
  context: Context,
  duties: LeaderDuties,
): Handlers<'locate' | 'ping' | 'report' | 'createInvite' | 'joinNode' | 'joinDevice'> {
  const { catalog, consensus, links, authority, time, logger, presence } = context;

  /** Every node asks for these with each report, so they are not gathered each time. */
  let directory: { contacts: Contact[]; digest: Buffer; untilMs: number } | undefined;

  /** Checked before the log, so that a guest with a bad invite cannot make it grow. */
  async function admit(
    secret: Buffer,
    admits: 'node' | 'user',
    isEnrolled: () => boolean,
  ): Promise<Buffer> {
    await readyToRead(context, false);
    const digest = inviteDigest(secret);
    if (!isEnrolled()) catalog.roster.checkInvite(digest, admits, time.nowMs());
    return digest;
  }

  async function welcome(
    id: number,
    key: Buffer,
    { run, epoch, signingKey, name }: Introduction,
  ): Promise<void> {
    // A history that has been replaced has no say in who belongs to the new one.
    if (epoch > consensus.epoch || consensus.isOutdated) return;
    await checkRun(context, id, key, run);
    if (!consensus.isLeading || catalog.roster.node(id)) return;
    await submit(context, { kind: 'readmitNodes', nodes: [{ id, key, signingKey, name }] }, 'step');
  }

  return {
    async locate({ member }, { certificate, key: callerKey }) {
      if (member && certificate?.role === 'member')
        await welcome(certificate.id, callerKey, member);
      const key = consensus.leader === undefined ? undefined : links.keyOf(consensus.leader);
      const contacts = certificate ? allContacts(context) : [];
      return {
        leader: key && contactOf(context, key),
        appliedSlot: consensus.isOutdated ? 0 : catalog.appliedSlot,
        contacts,
      };
    },

    ping: () => ({ run: context.notes.current.run }),

    async report({ report, digest: known }, { certificate }) {
      const { id } = present(certificate);
      await acceptReport(context, id, report);
      if (!directory || context.clock.nowMs() > directory.untilMs) {
        const contacts = allContacts(context);
        const untilMs = context.clock.nowMs() + DIRECTORY_MS_PER_NODE * contacts.length;
        directory = { contacts, digest: blake3(encode(contactsCodec, contacts)), untilMs };
      }
      const { contacts, digest } = directory;
      return {
        timeMs: time.nowMs(),
        digest,
        contacts: digest.equals(known) ? undefined : contacts,
        mayLeave: report.isLeaving && duties.mayLeave(id),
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
  if (id !== context.id) await checkRun(context, id, node.key, report.run);
  presence.record(id, report);
  endpoint.book.learn({ key: node.key, addresses: report.addresses });
  const { name = node.askedName, zone = node.zone, capacityBytes, run, invalid } = report;
  if (invalid.length > 0)
    await submit(context, { kind: 'markInvalid', node: id, shards: invalid }, 'step');
  const hasDrifted =
    Math.abs(capacityBytes - node.capacityBytes) > CAPACITY_DRIFT * node.capacityBytes;
  if (name === node.askedName && zone === node.zone && run.token === node.run.token && !hasDrifted)
    return;
  await submit(context, { kind: 'describeNode', node: id, name, zone, capacityBytes, run }, 'step');
}
