/** Logs in with Kerberos: finds a node that offers the service, and authenticates both sides over its channel. */
import { throwIfAborted } from '../../base/abort.js';
import { hasCode, LanStoreError } from '../../base/errors.js';
import { listed } from '../../base/text.js';
import type { Connection } from '../../mcast/connection.js';
import { TOKEN_PART_BYTES } from '../../protocol/calls/access-calls.js';
import type { CallName, RequestOf, ResponseOf } from '../../protocol/calls.js';
import { invoke } from '../../protocol/invoke.js';
import {
  bindingOf,
  hostOfService,
  type InitiatedContext,
  kerberosInitiator,
} from '../../security/kerberos.js';
import { KEY_BYTES, kerberosDiscoveryKey } from '../../security/keys.js';
import { enrol, type Login, type LoginOptions } from './login.js';
import { withinRateLimit } from './rate-limit-retry.js';
import type { Session } from './session.js';

/** One round of the search listens for nodes this long. There are up to `MAX_ROUNDS` of them. */
const LISTEN_MS = 900;
const MAX_ROUNDS = 6;
/** In each round, at most this many nodes are asked for the name of their service. */
const MAX_ASKED_NODES = 16;

export interface KerberosLoginOptions extends LoginOptions {
  /**
   * The service is written as `lanstore/NAME`, or just NAME. It is needed only where several clusters take Kerberos
   * logins.
   */
  service?: string | undefined;
}

interface KerberosNode {
  connection: Connection;
  host: string;
}

/** Enrols this device with the Kerberos ticket that the user has. The realm's KDC vouches for the cluster. */
export async function loginWithKerberos(options: KerberosLoginOptions = {}): Promise<Login> {
  const initiate = kerberosInitiator();
  const locator = {
    cluster: { discovery: kerberosDiscoveryKey(), authority: Buffer.alloc(KEY_BYTES) },
    addresses: [],
  };
  return enrol(locator, options, async (session, name) => {
    const { connection, host } = await findKerberosNode(session, options);
    return authenticate(session, connection, await initiate(host), name, options.signal);
  });
}

async function findKerberosNode(
  session: Session,
  { service, signal }: KerberosLoginOptions,
): Promise<KerberosNode> {
  const wanted = service
    ?.trim()
    .replace(/^lanstore[/@]/, '')
    .replace(/@.*/, '');
  const askService = async (key: Buffer): Promise<KerberosNode[]> => {
    try {
      const connection = await session.endpoint.connect(key);
      const host = hostOfService(
        (await invoke(connection, 'kerberosService', {}, { signal })).service,
      );
      return host === undefined ? [] : [{ connection, host }];
    } catch (error) {
      if (hasCode(error, 'internal')) throw error;
      return [];
    }
  };
  let hosts: string[] = [];
  for (let round = 0; round < MAX_ROUNDS; round++) {
    const keys = await session.within(signal, (within) =>
      session.link.discoverNodes(LISTEN_MS, within),
    );
    const nodes = (await Promise.all(keys.slice(0, MAX_ASKED_NODES).map(askService))).flat();
    throwIfAborted(signal);
    hosts = [...new Set(nodes.map(({ host }) => `lanstore/${host}`))].sort();
    if (wanted === undefined && hosts.length > 1)
      throw new LanStoreError(
        'invalid-argument',
        `Several services take Kerberos logins here: ${listed(hosts)}. Name one after --kerberos.`,
      );
    const node = nodes.find(({ host }) => host === (wanted ?? host));
    if (node) return node;
  }
  throw new LanStoreError(
    'unreachable',
    hosts.length > 0
      ? `No node answers for lanstore/${wanted ?? ''}, only for ${listed(hosts)}.`
      : 'No node takes Kerberos logins here. An admin starts a member with "lanstore serve --keytab FILE". Where multicast is filtered, name that node with --peer.',
  );
}

export async function authenticate(
  { clock, key }: Session,
  connection: Connection,
  security: InitiatedContext,
  name: string,
  signal?: AbortSignal,
): Promise<ResponseOf<'kerberosProve'>> {
  const ask = <N extends CallName>(call: N, request: RequestOf<N>): Promise<ResponseOf<N>> =>
    withinRateLimit(clock, signal, () => invoke(connection, call, request, { signal }));
  let rest = security.token;
  for (; rest.length > TOKEN_PART_BYTES; rest = rest.subarray(TOKEN_PART_BYTES))
    await ask('kerberosOffer', { part: rest.subarray(0, TOKEN_PART_BYTES), isLast: false });
  const { token, proof } = await ask('kerberosOffer', { part: rest, isLast: true });
  const theirs = bindingOf('node', key, connection.peer.key);
  const ours = bindingOf('device', key, connection.peer.key);
  return ask('kerberosProve', { proof: await security.finish(token, proof, theirs, ours), name });
}
