/**
 * The steps of every incoming call: the rate limit, then the check of the caller, then the handler. A refusal at any
 * step goes to the audit, except for the calls in `UNAUDITED`.
 *
 * No handler runs unless the caller's certificate has a role that the call's audience allows. Calls and their audiences
 * are declared in src/protocol/calls. ../access/rights-check.ts lists all checks of rights in their order.
 */
import * as c from '../../base/codec.js';
import { hasCode, LanStoreError } from '../../base/errors.js';
import { isRefusal } from '../../catalog/outcome.js';
import { refusedPathOf } from '../../catalog/permissions/access-check.js';
import { DamagedLog } from '../../group/index.js';
import { NO_BYTES } from '../../mcast/channel/channel.js';
import type { RpcRequest, OutgoingPayload, Service } from '../../mcast/connection.js';
import { isDamage } from '../../persist/sqlite/database.js';
import { type CallName, calls, CONSENSUS_METHOD } from '../../protocol/calls.js';
import type { Audience, Call } from '../../protocol/calls/declare.js';
import { callNamed, type Handlers } from '../../protocol/invoke.js';
import type { Refusals } from '../access/refusals.js';
import type { CallerCheck } from '../access/rights-check.js';
import { partyOf, Throttle } from '../access/throttle.js';
import { IN_AUDIT } from '../log/consensus.js';
import type { Links } from '../peers/links.js';
import type { Runtime } from '../runtime.js';

interface DispatchParts extends Runtime {
  links: Links;
  refusals: Refusals;
}

/** The roles that may make the calls of each audience. The catalog, and not the certificate, says who is an admin. */
const ROLES: Record<Exclude<Audience, 'anyone'>, (string | undefined)[]> = {
  enrolled: ['user', 'member', 'storage'],
  user: ['user'],
  admin: ['user'],
  node: ['member', 'storage'],
  member: ['member'],
};

/** Clients make these calls unasked, so their refusal would only repeat that of the user's command in the audit. */
const UNAUDITED: CallName[] = ['getTrustList', 'ping'];

/** The node, user or setting that a refused call names. */
function refusedSubjectOf(name: CallName, { head }: RpcRequest): string | undefined {
  const fields = c.tryDecode<{ name?: unknown; key?: unknown }>(
    calls[name].request as c.Codec<object>,
    head,
  );
  return [fields?.name, fields?.key].find((one) => typeof one === 'string')?.slice(0, 40);
}

export function serviceOf(
  parts: DispatchParts,
  handlers: Partial<Handlers>,
  callerCheck?: CallerCheck,
): Service {
  const { links, logger, signal, refusals } = parts;
  const throttle = new Throttle(parts.clock);

  async function answer(
    name: CallName,
    request: RpcRequest,
    charge: (points: number) => void,
  ): Promise<OutgoingPayload> {
    const { connection, body } = request;
    const { peer } = connection;
    const { audience, ...codecs } = calls[name] as Call<{ stale?: boolean }, unknown>;
    if (audience !== 'anyone' && !ROLES[audience].includes(peer.enrolment?.role)) {
      callerCheck?.checkNotShutOut(peer.key);
      throw new LanStoreError('denied', `This key may not call ${name}. Log in with an invite.`);
    }
    const handler = handlers[name];
    if (!handler) throw new LanStoreError('denied', 'This node only stores shards.');
    const fields = c.decode(codecs.request, request.head);
    if (audience === 'user' || audience === 'admin')
      await callerCheck?.admitUser(peer, name, fields.stale ?? false);
    const answered = await handler(fields as never, {
      ...peer,
      connection,
      body,
      charge,
      signal: request.signal,
    });
    return {
      head: c.encode(codecs.response, answered),
      body: answered.body ?? NO_BYTES,
      onFinished: answered.onFinished,
    };
  }

  function auditRefusal(name: CallName, request: RpcRequest, error: LanStoreError): void {
    const { peer, channel } = request.connection;
    if (error.cause === IN_AUDIT || UNAUDITED.includes(name)) return;
    // The audit identifies users by their devices, so a token is recorded under the device that made it.
    const token = callerCheck?.tokenWith(peer.key);
    const { host } = channel.address;
    const details = [
      refusedSubjectOf(name, request),
      token && `with ${token.name}`,
      `from ${host}`,
    ];
    refusals.add(partyOf(request), host, {
      key: token?.deviceKey ?? peer.key,
      action: name,
      path: refusedPathOf(error),
      detail: details.filter(Boolean).join(', '),
      reason: error.message,
    });
  }

  return {
    async onRequest(request) {
      links.hear(request.connection.peer);
      const name = callNamed(request.method);
      try {
        return await throttle.run(name, request, (charge) => answer(name, request, charge));
      } catch (error) {
        // `unreachable` makes the caller try another node, which an error of the call itself would not.
        if (signal.aborted || isDamage(error) || error instanceof DamagedLog)
          throw new LanStoreError('unreachable', 'The node is stopping.');
        if (isRefusal(error) || hasCode(error, 'rate-limited', 'ticket-expired'))
          auditRefusal(name, request, error);
        else if (!(error instanceof LanStoreError) || hasCode(error, 'internal'))
          logger.error({ err: error, call: name }, 'A call failed');
        throw error;
      }
    },

    onTell(method, head, { peer }) {
      const from = links.hear(peer);
      if (from !== undefined && peer.enrolment?.role === 'member' && method === CONSENSUS_METHOD)
        callerCheck?.onConsensus(head, from);
    },
  };
}
