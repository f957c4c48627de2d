/** Tickets: a member's signed, short-lived permission for one key to read or write some shards. */
import * as c from '../base/codec.js';
import { LanStoreError } from '../base/errors.js';
import { MINUTE_MS } from '../base/values/units.js';
import { SignedForm } from './credentials.js';
import { KEY_BYTES } from './keys.js';
import type { Trust } from './trust.js';

export const TICKET_LIFE_MS = 5 * MINUTE_MS;

const ticketCodec = c.struct({
  /** The id of the member that signed it. */
  issuer: c.uint,
  callerKey: c.fixed(KEY_BYTES),
  access: c.oneOf('read', 'write'),
  /** Covers the packs whose ids start with this: one pack, or those of one transaction. */
  scope: c.bytes,
  expiresAtMs: c.uint,
  /** Whether the issuer had no leader when it signed the ticket. */
  isLeaderless: c.bool,
  /** For a user with a quota: the most bytes that one node accepts within this scope. */
  maxBytes: c.optional(c.uint),
});

export type Ticket = c.Infer<typeof ticketCodec>;
export const tickets = new SignedForm('ticket', ticketCodec);

interface TicketUse {
  callerKey: Buffer;
  access: Ticket['access'];
  pack: Buffer;
  nowMs: number;
  hasLeader: boolean;
}

/** Throws unless the ticket allows this use. The check is local, so a node needs to ask no other. */
export function checkTicket(signed: Buffer, trust: Trust, use: TicketUse): Ticket {
  const ticket = tickets.check(signed, ({ issuer }) => {
    if (trust.trustList.removedNodes.includes(issuer))
      throw new LanStoreError('ticket-expired', 'The node that gave the ticket has been removed.');
    const node = trust.node(issuer);
    return node?.role === 'member' ? node.signingKey : undefined;
  });
  const covers =
    ticket?.access === use.access &&
    ticket.callerKey.equals(use.callerKey) &&
    ticket.scope.equals(use.pack.subarray(0, ticket.scope.length));
  if (!covers) throw new LanStoreError('denied', `The ticket does not allow this ${use.access}.`);

  // With no leader there is no common time, and a wrong clock must not stop the reading of an only copy.
  if (ticket.isLeaderless && !use.hasLeader) return ticket;
  const leftMs = ticket.expiresAtMs - use.nowMs;
  // A ticket that ends too far ahead was issued by a wrong clock, and would last too long.
  if (leftMs >= 0 && leftMs <= 2 * TICKET_LIFE_MS) return ticket;
  throw new LanStoreError(
    'ticket-expired',
    `The ticket is out of date by the node's clock, which says ${new Date(use.nowMs).toISOString()}. If a new one is too, that clock is the cause: set it right.`,
  );
}
