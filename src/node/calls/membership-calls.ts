/**
 * The handlers by which clients and nodes find the leader and each other, and by which the leader takes in the nodes'
 * reports (../storage/reporter.ts). A report stays in the leader's memory, and only lasting changes go into the log.
 */
import { encode, list } from '../../base/codec.js';
import { present } from '../../base/errors.js';
import { blake3 } from '../../base/hash.js';
import { MAX_NODES } from '../../base/limits.js';
import type { ProtocolRange } from '../../base/protocol-range.js';
import { checkLabel } from '../../base/text.js';
import { type Contact, contactCodec } from '../../mcast/address-book.js';
import type { ResponseOf } from '../../protocol/calls.js';
import type { MemberIdentity, NodeReport } from '../../protocol/calls/membership-calls.js';
import type { Handlers } from '../../protocol/invoke.js';
import type { KnownNode } from '../../protocol/records.js';
import { isNewer, trustListCodec } from '../../security/trust.js';
import { notLeader } from '../log/consensus.js';
import type { LeaderDuties } from '../membership/leader-duties.js';
import { checkNotRemoved, checkRun } from '../peers/clone-detection.js';
import { contactOf, contactsOf, type PeerParts } from '../peers/links.js';
import type { ReleasedShards } from '../storage/shard-catalog.js';
import { submit, type WriteParts } from '../writes/acknowledgement.js';

/**
 * Free disk space changes all day, so the catalog records a node's capacity only when it is off by more than this
 * share.
 */
const CAPACITY_DRIFT = 0.25;
/** The list of contacts is cached for this long for each node in it, as a longer list costs more to gather. */
const CONTACTS_CACHE_MS_PER_NODE = 100;

const contactsCodec = list(contactCodec, MAX_NODES);

interface MembershipParts extends WriteParts, PeerParts {
  duties: LeaderDuties;
  releasedShards: ReleasedShards;
}

export function membershipCalls(
  parts: MembershipParts,
): Handlers<'locate' | 'report' | 'getTrustList'> {
  const { catalog, consensus, clock, endpoint, links, time, trust, duties, releasedShards } = parts;
  const appliedSlot = (): number => (consensus.isOutdated ? 0 : catalog.appliedSlot);
  endpoint.discovery.appliedSlot = appliedSlot;

  /** The contacts of all nodes, cached because every report asks for them. */
  let directory: { contacts: Contact[]; digest: Buffer; untilMs: number } | undefined;

  /** Throws if a node that introduces itself must not take part. Enrols it again if a recovery has lost its record. */
  async function admitNode(
    { id, key, role }: Omit<KnownNode, 'name' | 'signingKey'>,
    { run, epoch, signingKey, name, hasForgotten }: MemberIdentity,
    protocol: ProtocolRange,
  ): Promise<void> {
    // A member whose history a recovery has replaced must not judge who belongs to the new one.
    if (epoch > consensus.epoch || consensus.isOutdated) return;
    await checkRun(parts, id, key, run, hasForgotten);
    await checkProtocolLevel(parts, protocol);
    if (!consensus.isLeading || catalog.nodes.get(id)) return;
    await submit(
      parts,
      { kind: 'readmitNodes', nodes: [{ id, key, role, signingKey, name }] },
      'quorum',
    );
  }

  return {
    async locate({ member }, { enrolment, key: callerKey, protocol }) {
      if (member && enrolment && enrolment.role !== 'user')
        await admitNode({ ...enrolment, role: enrolment.role }, member, protocol);
      else if (member && member.epoch <= consensus.epoch && !consensus.isOutdated)
        checkNotRemoved(catalog.nodes.withKey(callerKey));
      const key = consensus.leader === undefined ? undefined : links.keyOf(consensus.leader);
      const contacts = enrolment ? contactsOf(endpoint, catalog.nodes.enrolled()) : [];
      return {
        leader: key && contactOf(endpoint, key),
        appliedSlot: appliedSlot(),
        contacts,
        awaitedSlot: consensus.isOutdated && !consensus.isFenced ? consensus.floor : undefined,
      };
    },

    async report({ report, digest: known, since }, { enrolment, protocol }) {
      const { id, role } = present(enrolment);
      await acceptReport(parts, id, report, protocol);
      if (!directory || clock.nowMs() > directory.untilMs) {
        const contacts = contactsOf(endpoint, catalog.nodes.enrolled());
        const untilMs = clock.nowMs() + CONTACTS_CACHE_MS_PER_NODE * contacts.length;
        directory = { contacts, digest: blake3(encode(contactsCodec, contacts)), untilMs };
      }
      const { contacts, digest } = directory;
      return {
        timeMs: time.nowMs(),
        digest,
        contacts: digest.equals(known) ? undefined : contacts,
        mayLeave: report.isLeaving && duties.mayLeave(id),
        storageUpdate:
          role === 'storage' || report.telemetry.disk?.isLogStopped
            ? releasedShards.updateFor(id, since)
            : undefined,
      };
    },

    getTrustList({ known }, { enrolment }) {
      const { trustList } = trust;
      if (!isNewer(trustList.edition, known)) return {};
      const forUser = { authorities: [trust.authority], removedNodes: [], barredDevices: [] };
      return {
        trustList: encode(
          trustListCodec,
          enrolment?.role === 'user' ? { ...trustList, ...forUser } : trustList,
        ),
      };
    },
  };
}

/** On the leader: notes a node's report, and puts a lasting change into the catalog. */
async function acceptReport(
  parts: MembershipParts,
  id: number,
  report: NodeReport,
  protocol: ProtocolRange,
): Promise<void> {
  const { catalog, consensus, presence, endpoint } = parts;
  const node = catalog.nodes.get(id);
  if (!consensus.isLeading || !node) throw notLeader();
  if (id !== parts.id)
    await checkRun(parts, id, node.key, report.run, report.telemetry.hasForgotten);
  await checkProtocolLevel(parts, protocol);
  presence.record(id, report);
  parts.time.note(id, report.wallMs);
  endpoint.book.learn({ key: node.key, addresses: report.addresses });
  // A node that reports has not been wiped, whatever has joined in its place.
  if (node.replacement) await submit(parts, { kind: 'reinstateNode', node: id }, 'quorum');
  const { name = node.askedName, zone = node.zone, capacityBytes, invalid } = report;
  // A node that cannot write may forget this run. If it were recorded, the node would later look like an old copy.
  const run = report.telemetry.disk?.isLogStopped ? node.run : report.run;
  for (const label of [report.name, report.zone, report.telemetry.version])
    if (label !== undefined) checkLabel('name', label);
  // A storage-only node is not trusted: the audit takes only its refusals of shard calls, and none of its text.
  const refusals =
    node.role === 'member'
      ? report.refusals
      : report.refusals
          .filter(({ action }) => action.endsWith('Shard'))
          .map(({ key, action, count }) => ({
            key,
            action,
            count,
            reason: 'A storage-only node says that it has refused this.',
          }));
  if (refusals.length > 0)
    await submit(parts, { kind: 'noteRefusals', node: id, refusals }, 'quorum');
  if (invalid.length > 0)
    await submit(parts, { kind: 'markInvalid', node: id, shards: invalid }, 'quorum');
  const hasDrifted =
    Math.abs(capacityBytes - node.capacityBytes) > CAPACITY_DRIFT * node.capacityBytes;
  const cards = report.cards.length > 0 ? report.cards : node.cards;
  // The version and protocol need no comparison, because a new release always starts a new run.
  const isKnown = name === node.askedName && zone === node.zone && run.token === node.run.token;
  if (isKnown && !hasDrifted && JSON.stringify(cards) === JSON.stringify(node.cards)) return;
  const { version } = report.telemetry;
  await submit(
    parts,
    { kind: 'describeNode', node: id, name, zone, capacityBytes, run, version, protocol, cards },
    'quorum',
  );
}

/**
 * Throws if a node cannot speak the cluster's protocol level. The level only rises, so any member can tell that a node
 * is too old, but only the leader can tell that it is too new.
 */
async function checkProtocolLevel(parts: MembershipParts, protocol: ProtocolRange): Promise<void> {
  const { catalog, consensus } = parts;
  if (protocol.oldest > catalog.protocolLevel.current) {
    if (!consensus.isLeading) return;
    await consensus.confirmFresh();
  }
  catalog.protocolLevel.checkSpeaks(protocol);
}

/** Gets this member's report to the leader, which may be this member itself. */
export async function deliverReport(
  parts: MembershipParts,
  leader: number,
  report: NodeReport,
  digest: Buffer,
): Promise<ResponseOf<'report'>> {
  const { id, links, time, duties, release } = parts;
  if (leader !== id) return links.call(leader, 'report', { report, digest });
  await acceptReport(parts, id, report, release.protocol);
  return { timeMs: time.nowMs(), digest, mayLeave: report.isLeaving && duties.mayLeave(id) };
}
