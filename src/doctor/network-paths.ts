/**
 * Checks what gets through between this machine and the nodes that answer: multicast, full-sized packets and offloaded
 * batches.
 */
import { listed } from '../base/text.js';
import { plural } from '../base/values/units.js';
import { isV6 } from '../mcast/address.js';
import { type Finding, findingsOf, problemsOrElse } from './finding.js';
import { MIN_MTU } from './interfaces.js';
import type { Echo, Prober } from './prober.js';
import { type RespondingNode, hasAnswered, namesOf, OPEN_PORTS } from './probe-cluster.js';

/** The most nodes that one test probes. Only outgoing multicast is tested with all nodes. */
const MAX_TESTED = 16;
/** The MTUs to try: those of Ethernet, PPPoE and the usual tunnels, and the minimums of IPv6 and IPv4. */
const MTUS = [1500, 1492, 1480, 1476, 1450, 1420, 1400, 1380, 1350, 1300, 1280, 1000, 576];
const BATCH_DATAGRAMS = 8;
const BATCH_DATAGRAM_BYTES = 500;
/** How long to listen for hellos. Nodes multicast one about this often. */
const HELLO_MS = 6000;

const MULTICAST_REMEDY =
  'If the switch snoops on IGMP or MLD, enable its querier, or turn snooping off for this VLAN. The groups are 239.255.76.83 and ff12::4c53. Meanwhile --peer ADDRESS works by unicast.';

/** Picks nodes from all over the list, since nodes with neighbouring names often share a room. */
function sampleOf(nodes: RespondingNode[]): RespondingNode[] {
  const step = Math.ceil(nodes.length / MAX_TESTED);
  return nodes.filter((_, at) => at % step === 0);
}

/** Whether the node has answered by the IP version that its unicast uses, which shared streams use too. */
function hasAnsweredBySameFamily(echoes: Echo[], node: RespondingNode): boolean {
  return hasAnswered(
    echoes.filter(({ from }) => isV6(from.host) === isV6(node.from.host)),
    node,
  );
}

export async function checkMulticast(prober: Prober, nodes: RespondingNode[]): Promise<Finding[]> {
  const near = nodes.filter(({ isOnLink }) => isOnLink);
  const far = nodes.filter(({ isOnLink }) => !isOnLink);
  const sample = sampleOf(near);
  const [out, back] = await Promise.all([
    prober.run({
      send: (probe) => prober.network.multicast(probe),
      isDone: (echoes) => near.every((node) => hasAnsweredBySameFamily(echoes, node)),
    }),
    prober.run({
      toGroup: true,
      send(probe, echoes) {
        for (const node of sample)
          if (!hasAnsweredBySameFamily(echoes, node)) prober.network.send(probe, node.from);
      },
      isDone: (echoes) => sample.every((node) => hasAnsweredBySameFamily(echoes, node)),
    }),
  ]);
  const sayOut = findingsOf('multicast-out');
  const sayIn = findingsOf('multicast-in');
  const routed =
    'Multicast does not cross routers. Give each side a --peer ADDRESS on the other, or put them in one VLAN.';
  const beyond =
    far.length > 0
      ? [sayOut.warn(`These nodes are on another subnet: ${namesOf(far)}.`, routed)]
      : [];
  if (near.length === 0) return [...beyond, sayIn.skip('No node is on this subnet.', routed)];
  const unreached = near.filter((node) => !hasAnsweredBySameFamily(out, node));
  const unheard = sample.filter((node) => !hasAnsweredBySameFamily(back, node));
  const aside = (missed: RespondingNode[], echoes: Echo[]): string =>
    missed.every((node) => hasAnswered(echoes, node)) ? ' It does by the other IP version.' : '';
  return [
    unreached.length > 0
      ? sayOut.fail(
          `This machine's multicast does not reach ${namesOf(unreached)}.${aside(unreached, out)}`,
          `On those machines, ${OPEN_PORTS}. ${MULTICAST_REMEDY}`,
        )
      : sayOut.ok(`This machine's multicast reaches ${plural(near.length, 'node')}.`),
    ...beyond,
    unheard.length > 0
      ? sayIn.fail(
          `The multicast of ${namesOf(unheard)} does not reach this machine.${aside(unheard, back)}`,
          `On this machine, ${OPEN_PORTS}, and IGMP. ${MULTICAST_REMEDY}`,
        )
      : sayIn.ok(`The multicast of ${plural(sample.length, 'node')} reaches this machine.`),
  ];
}

/** Tests incoming multicast without a cluster's key. Nodes then answer no probe, but their hellos can be overheard. */
export async function listenForHellos(prober: Prober, remedy: string): Promise<Finding> {
  const say = findingsOf('multicast-in');
  const own = prober.network.addresses().map(({ host }) => host);
  const others = (): string[] =>
    [...prober.senders, ...prober.newerSenders].filter(
      (host) => !own.includes(host.replace(/%.*/, '')),
    );
  await prober.waitFor(() => others().length > 0, HELLO_MS);
  return others().length > 0
    ? say.ok(`LanStore's multicast reaches this machine, from ${listed(others())}.`)
    : say.skip(
        "No other machine's LanStore multicast was heard: there is no node on this subnet, or it is filtered.",
        remedy,
      );
}

async function carriesMtu(prober: Prober, node: RespondingNode, mtu: number): Promise<boolean> {
  const echoes = await prober.run({
    bytes: mtu - (isV6(node.from.host) ? 48 : 28),
    send: (probe) => prober.network.send(probe, node.from),
    isDone: (soFar) => soFar.length > 0,
  });
  return echoes.length > 0;
}

/** Returns the MTU that the two interfaces promise, and the largest packet that was found to get there and back. */
async function measureMtu(
  prober: Prober,
  node: RespondingNode,
): Promise<{ node: RespondingNode; promised: number; found: number }> {
  const promised = Math.min(prober.network.mtu, node.mtu);
  if (await carriesMtu(prober, node, promised)) return { node, promised, found: promised };
  const passing = await Promise.all(
    MTUS.filter((mtu) => mtu < promised).map(async (mtu) =>
      (await carriesMtu(prober, node, mtu)) ? mtu : 0,
    ),
  );
  return { node, promised, found: Math.max(0, ...passing) };
}

export async function checkMtu(prober: Prober, nodes: RespondingNode[]): Promise<Finding[]> {
  const say = findingsOf('mtu');
  const paths = await Promise.all(sampleOf(nodes).map((node) => measureMtu(prober, node)));
  const narrow = paths.filter(({ promised, found }) => found < promised);
  const tiny = paths.filter(({ promised }) => promised < MIN_MTU);
  const least = Math.min(...paths.map(({ found }) => found));
  // Only the native addon can forbid the kernel to fragment packets.
  const doubt =
    prober.network.offload === 'on' ? '' : ' Without the addon, they may have gone in fragments.';
  return problemsOrElse(
    [
      narrow.length > 0 &&
        say.fail(
          `Full-sized packets are lost on the way to or from ${listed(
            narrow.map(
              ({ node, promised, found }) =>
                `${node.name} (${promised} bytes are lost, ${found > 0 ? `${found} pass` : 'and all others tried'})`,
            ),
          )}.`,
          `Raise the MTU of the switch port, bridge or tunnel between to 1500${
            least >= MIN_MTU
              ? `, or lower it here: "sudo ip link set ${prober.interfaceName} mtu ${least}"`
              : ''
          }.`,
        ),
      tiny.length > 0 &&
        say.fail(
          `The MTU with ${namesOf(tiny.map(({ node }) => node))} is below the ${MIN_MTU} that LanStore needs.`,
          'At the end that has it, run "sudo ip link set INTERFACE mtu 1500".',
        ),
    ],
    say.ok(`Packets of ${least} bytes get to ${plural(paths.length, 'node')} and back.${doubt}`),
  );
}

/** Tests UDP offload. A driver may accept a batch and then fail to split it, which only the receiving node can tell. */
export async function checkOffload(prober: Prober, nodes: RespondingNode[]): Promise<Finding> {
  const { network } = prober;
  const say = findingsOf('offload');
  if (network.offload !== 'on')
    return say.warn(
      `UDP offload is ${network.offload}. Transfers take more CPU.`,
      network.offload.includes('LANSTORE_OFFLOAD')
        ? 'Unset LANSTORE_OFFLOAD.'
        : 'It needs Linux 5.0 or later, and a C compiler when LanStore is installed: "sudo apt install build-essential python3", then install it again.',
    );
  if (nodes.length === 0)
    return say.ok('The addon is built, and the kernel takes its options. No batch was sent.');
  const sample = sampleOf(nodes);
  // The first datagram of a batch may arrive without the others, so one echo for each try proves nothing.
  const isServed = (echoes: Echo[], node: RespondingNode): boolean =>
    echoes.filter(({ key }) => key.equals(node.key)).length > BATCH_DATAGRAMS;
  const echoes = await prober.run({
    bytes: BATCH_DATAGRAM_BYTES,
    send(probe, soFar) {
      const batch = Buffer.alloc(BATCH_DATAGRAMS * probe.length, probe);
      for (const node of sample)
        if (!isServed(soFar, node)) network.sendBatch(batch, probe.length, node.from);
    },
    isDone: (soFar) => sample.every((node) => isServed(soFar, node)),
  });
  const unserved = sample.filter((node) => !isServed(echoes, node));
  const remedy = `Run "sudo ethtool -K ${prober.interfaceName} tx-udp-segmentation off tx-checksumming on", or set LANSTORE_OFFLOAD=0.`;
  if (unserved.length > 0)
    return say.fail(
      `Single datagrams reach ${namesOf(unserved)}, but offloaded batches do not.`,
      remedy,
    );
  const state: string = network.offload;
  return state === 'on'
    ? say.ok(`Offloaded batches reach ${plural(sample.length, 'node')}.`)
    : say.warn(`UDP offload is ${state}.`, remedy);
}
