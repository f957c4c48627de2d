/** Finds out which nodes answer this machine, and asks the cluster for its status. */
import { BlockList } from 'node:net';
import { networkInterfaces } from 'node:os';
import { Scope, throwIfAborted } from '../base/abort.js';
import { hasCode, LanStoreError } from '../base/errors.js';
import { byName, listed } from '../base/text.js';
import { plural } from '../base/values/units.js';
import { openSession } from '../client/cluster/open-session.js';
import type { Contact } from '../mcast/address-book.js';
import {
  type Address,
  distinct,
  isLinkLocal,
  isLoopback,
  isV6,
  withoutScope,
} from '../mcast/address.js';
import { isConfined } from '../mcast/sockets/interfaces.js';
import { parsePeer } from '../mcast/peer-option.js';
import type { ClusterStatus } from '../protocol/status.js';
import type { TrustList } from '../security/trust.js';
import { type Finding, findingsOf, problemsOrElse, sentenceOf } from './finding.js';
import type { Echo, Prober } from './prober.js';
import type { KnownCluster } from './known-cluster.js';

/** Long enough for a member to answer even if there is no leader. */
const STATUS_TIMEOUT_MS = 10_000;
/** After the first echo, discovery waits this long for the echoes of nodes that this machine does not know of. */
const LATE_ECHO_MS = 150;

export const OPEN_PORTS =
  'let in UDP ports 7420 to 7422 ("sudo ufw allow 7420:7422/udp", or "sudo firewall-cmd --permanent --add-port=7420-7422/udp" and "sudo firewall-cmd --reload")';

const say = findingsOf('cluster');

/** A node that has answered by unicast. */
export interface RespondingNode extends Echo {
  name: string;
  /** Whether the node runs on this machine. */
  isHere: boolean;
  /** Whether the node is on one of this machine's subnets, so that multicast can reach it. */
  isOnLink: boolean;
}

export interface ProbeReport {
  nodes: RespondingNode[];
  /** The nodes that are up, going by the status or their hellos, and yet do not answer this machine. */
  silent: string[];
  status: ClusterStatus | undefined;
  /** The error with which the request for the status failed. */
  refusal: unknown;
  /** Whether the request failed because no member in reach has a usable catalog. */
  lacksCatalog: boolean;
}

export function namesOf(nodes: RespondingNode[]): string {
  return listed(nodes.map(({ name }) => name));
}

export function hasAnswered(echoes: Echo[], { key }: { key: Buffer }): boolean {
  return echoes.some((echo) => echo.key.equals(key));
}

export async function probeCluster(prober: Prober, known: KnownCluster): Promise<ProbeReport> {
  const { network, hellos, signal } = prober;
  const { contacts, addresses } = known;
  const remembered = [...addresses, ...contacts.flatMap((contact) => contact.addresses)];
  let firstAtMs: number | undefined;
  let hasProbedGroup = false;
  const first = await prober.run({
    send(probe, soFar) {
      network.multicast(probe);
      if (!hasProbedGroup || soFar.length === 0) prober.probeGroup();
      hasProbedGroup = true;
      for (const to of distinct([...remembered, ...hellos.values()])) network.send(probe, to);
    },
    isDone: (echoes) =>
      echoes.length > 0 && performance.now() - (firstAtMs ??= performance.now()) > LATE_ECHO_MS,
  });
  const found = first.map(({ key, from }): Contact => ({ key, addresses: [from] }));
  const {
    status,
    trustList = known.trustList,
    refusal,
    lacksCatalog = false,
  } = found.length > 0 ? await askStatus(known, found, signal) : {};

  const up = status?.nodes.filter(({ state }) => state === 'up') ?? [];
  const listedAsUp = up.flatMap(({ name, address }): Contact | [] => {
    const key = trustList?.nodes.find((node) => node.name === name)?.key;
    return key ? { key, addresses: address === undefined ? [] : [parsePeer(address)] } : [];
  });
  const heard = [...hellos].map(([key, from]) => ({
    key: Buffer.from(key, 'hex'),
    addresses: [from],
  }));
  const expected = [...found, ...listedAsUp, ...heard];
  const echoes = await prober.run({
    send(probe, soFar) {
      const missing = expected.filter((node) => !hasAnswered(soFar, node));
      const ranked = distinct(missing.flatMap((node) => node.addresses)).sort(
        (a, b) => rank(a) - rank(b),
      );
      for (const to of ranked) network.send(probe, to);
    },
    isDone: (soFar) => expected.every((node) => hasAnswered(soFar, node)),
  });

  const nameOf = (key: Buffer, at: Address | undefined): string =>
    trustList?.nodes.find((node) => node.key.equals(key))?.name ?? at?.host ?? 'a node';
  // A node's first echo may have come by another IP version than the one that carries its data.
  const best = [...echoes, ...first.filter((echo) => hasAnswered(echoes, echo))].sort(
    (a, b) => rank(a.from) - rank(b.from),
  );
  const nodes = best
    .filter((echo, at) => !hasAnswered(best.slice(0, at), echo))
    .map((echo) => ({ ...echo, name: nameOf(echo.key, echo.from), ...localityOf(echo.from) }))
    .sort(byName);
  const silent = expected
    .filter(
      (node, at) =>
        !hasAnswered(echoes, node) && expected.findIndex(({ key }) => key.equals(node.key)) === at,
    )
    .map(({ key, addresses: [at] }) => nameOf(key, at));
  return { nodes, silent, status, refusal, lacksCatalog };
}

/** Orders addresses as the address book does: IPv4 first, and link-local ones last. */
function rank({ host }: Address): number {
  return Number(isV6(host)) + Number(isLinkLocal(host));
}

function localityOf(address: Address): Pick<RespondingNode, 'isHere' | 'isOnLink'> {
  const { host } = withoutScope(address);
  const own = Object.values(networkInterfaces()).flatMap((infos = []) => infos);
  const subnets = new BlockList();
  for (const { address: base, cidr } of own)
    if (cidr) subnets.addSubnet(base, Number(cidr.split('/')[1]), isV6(base) ? 'ipv6' : 'ipv4');
  return {
    isHere: isLoopback(host) || own.some((info) => info.address === host),
    isOnLink: subnets.check(host, isV6(host) ? 'ipv6' : 'ipv4'),
  };
}

async function askStatus(
  { login, trustList, network }: KnownCluster,
  contacts: Contact[],
  signal: AbortSignal,
): Promise<Partial<ProbeReport & { trustList: TrustList }>> {
  if (!login) return {};
  const session = await openSession(
    { keys: login, trustList, contacts },
    { ...network, peers: [] },
    [],
  );
  const scope = new Scope(signal);
  const late = new LanStoreError('unreachable', 'No member has told the status in time.');
  const cancel = session.clock.after(STATUS_TIMEOUT_MS, () => scope.end(late));
  try {
    const { status } = await session.lookup('status', {}, scope.signal);
    return { status, trustList: session.trust.trustList };
  } catch (refusal) {
    throwIfAborted(signal);
    return { refusal, lacksCatalog: session.link.seesOnlyEmptyMembers };
  } finally {
    cancel();
    scope.end();
    await session.close();
  }
}

export function checkCluster(
  { nodes, silent, status, refusal, lacksCatalog }: ProbeReport,
  { contacts, network }: KnownCluster,
): Finding[] {
  const isAlone =
    !isConfined(network) && silent.length === 0 && nodes.every(({ isHere }) => isHere);
  const missed = contacts.filter((contact) => !hasAnswered(nodes, contact));
  if (nodes.length + silent.length === 0)
    return [
      say.fail(
        'No node of the cluster answers, by multicast or at the addresses that this machine knows.',
        `If the machines are off, run "lanstore wake". Otherwise see that "lanstore serve" runs on them, and there ${OPEN_PORTS}. Where multicast is filtered, name a node with --peer ADDRESS.`,
      ),
    ];
  // Machines that are off are no fault of this one, but "ok" must not be read as "the data is safe".
  const aside =
    status && status.verdict.level !== 'safe'
      ? ` But "lanstore status" says: ${status.verdict.headline}.`
      : '';
  return problemsOrElse(
    [
      silent.length > 0 &&
        say.fail(
          `These nodes are up, and do not answer this machine: ${listed(silent)}.`,
          `On them, ${OPEN_PORTS}, and any other that --port names. On Wi-Fi or a managed switch, turn client isolation off.`,
        ),
      isAlone &&
        missed.length > 0 &&
        say.fail(
          "Only this machine's own node answers, and none of the others that it knows.",
          `If they are off, run "lanstore wake". Otherwise check the cable, and on all of them ${OPEN_PORTS}.`,
        ),
      refusal !== undefined && explainRefusal(refusal, lacksCatalog),
      status?.leader === null &&
        say.fail(
          'Nodes answer, but the cluster has no leader, so nothing can be written.',
          'Run "lanstore wake", or switch on the machines that "lanstore status" names.',
        ),
    ],
    say.ok(
      `${plural(nodes.length, 'node')} ${nodes.length === 1 ? 'answers' : 'answer'}: ${namesOf(nodes)}.${aside}`,
    ),
  );
}

function explainRefusal(refusal: unknown, lacksCatalog: boolean): Finding {
  const message = `Nodes answer, but this login gets no status. ${sentenceOf(refusal)}`;
  if (hasCode(refusal, 'denied', 'revoked'))
    return say.fail(message, 'Log in again with a new invite.');
  if (lacksCatalog)
    return say.fail(
      'Nodes answer, but none has a usable catalog: it is damaged, or they have just joined.',
      'Switch on another member. If there is none, put back a copy of the data folder, or see docs/metadata.md for how to go on with the damaged catalog.',
    );
  return say.fail(
    message,
    'If only storage-only nodes are up, run "lanstore wake". Otherwise mend any other check that fails, and read the log of "lanstore serve" on the members.',
  );
}
