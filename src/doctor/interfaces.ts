/** Checks this machine's network interfaces and socket buffers. */
import { BlockList } from 'node:net';
import { networkInterfaces } from 'node:os';
import { KIB } from '../base/limits.js';
import { listed } from '../base/text.js';
import { formatSize } from '../base/values/units.js';
import { isLinkLocal, isLoopback } from '../mcast/address.js';
import {
  chooseLinks,
  attributeOf,
  attributeNamesOf,
  type InterfaceChoice,
  isConfined,
  type Link,
  NOT_A_LAN,
} from '../mcast/sockets/interfaces.js';
import { RECEIVE_BUFFER_BYTES, SEND_BUFFER_BYTES } from '../mcast/sockets/udp-socket.js';
import { type Finding, findingsOf, problemsOrElse } from './finding.js';

const GIGABIT_MBITS = 1000;
export const MIN_MTU = 1280;
const IFF_MULTICAST = 0x1000;
/** A smaller socket buffer cannot hold even one offloaded batch. */
const MIN_BUFFER_BYTES = 64 * KIB;

const say = findingsOf('interfaces');

export function checkInterfaces(choice: InterfaceChoice): Finding[] {
  if (isConfined(choice))
    return [say.ok('Loopback only, as asked: no traffic leaves this machine.')];
  const links = chooseLinks(choice).filter(({ v4, v6 }) => ![...v4, ...v6].some(isLoopback));
  const unused = Object.entries(networkInterfaces()).flatMap(([name, infos = []]) =>
    links.some((link) => link.name === name) || infos.some((info) => info.internal) ? [] : name,
  );
  if (links.length === 0)
    return [
      say.fail(
        `${choice.interface ?? 'No LAN interface'} is ${choice.interface === undefined ? 'up with an' : 'down, or has no'} ${choice.ipv6 ? 'IPv6 ' : ''}address.`,
        `Check the cable and DHCP with "ip address".${unused.length > 0 ? ` If the lab is on one of ${listed(unused)}, name it with --interface.` : ''}`,
      ),
    ];
  const passedOver = unused.length > 0 ? ` Not used: ${listed(unused)}.` : '';
  return problemsOrElse(
    links.flatMap((link) => [...linkProblems(link), ...subnetClashes(link, unused)]),
    say.ok(`Using ${listed(links.map(describeLink))}.${passedOver}`),
  );
}

function describeLink({ name, v4, v6 }: Link): string {
  const speed = Number(attributeOf(name, 'speed'));
  return `${name} (${[v4[0] ?? v6[0], speed > 0 && `${speed} Mbit/s`].filter(Boolean).join(', ')})`;
}

function linkProblems({ name, v4, v6 }: Link): (Finding | false)[] {
  const facts = attributeNamesOf(name);
  const speed = Number(attributeOf(name, 'speed'));
  const mtu = Number(attributeOf(name, 'mtu'));
  const isWireless = facts.includes('wireless') || facts.includes('phy80211');
  const isVirtual = facts.includes('tun_flags') || (NOT_A_LAN.test(name) && !/^veth/.test(name));
  const flags = attributeOf(name, 'flags');
  const cable = `Try another cable and switch port, then "sudo ethtool -s ${name} autoneg on".`;
  return [
    isVirtual &&
      say.warn(
        `${name} looks like a VPN or a bridge of containers, which seldom carries multicast to the lab.`,
        "Name the lab's interface with --interface, or add --peer ADDRESS.",
      ),
    isWireless &&
      say.warn(
        `${name} is Wi-Fi, which is slow with multicast, loses much of it, and seldom wakes a machine.`,
        'Use a cable, and name its interface with --interface.',
      ),
    !isVirtual &&
      speed > 0 &&
      speed < GIGABIT_MBITS &&
      say.warn(
        `${name} runs at ${speed} Mbit/s, so transfers reach about ${speed / 10} MB/s at most.`,
        cable,
      ),
    attributeOf(name, 'duplex') === 'half' &&
      say.warn(`${name} runs at half duplex, which loses packets under load.`, cable),
    mtu < MIN_MTU &&
      say.fail(
        `${name} has an MTU of ${mtu}, and LanStore needs ${MIN_MTU}.`,
        `Run "sudo ip link set ${name} mtu 1500".`,
      ),
    flags !== undefined &&
      (Number(flags) & IFF_MULTICAST) === 0 &&
      say.warn(
        `${name} has multicast switched off.`,
        `Run "sudo ip link set ${name} multicast on".`,
      ),
    v4.every((host) => host.startsWith('169.254.')) &&
      v6.every(isLinkLocal) &&
      say.warn(
        `${name} has only link-local addresses, as when DHCP does not answer.`,
        'Check DHCP, or give it a fixed address.',
      ),
  ];
}

/**
 * Finds unused interfaces whose subnets overlap this one's. Docker and VPNs pick their subnets without asking, and then
 * take the LAN's traffic.
 */
function subnetClashes({ name }: Link, unused: string[]): Finding[] {
  const subnetsOf = (of: string): string[] =>
    (networkInterfaces()[of] ?? []).flatMap(({ family, cidr }) =>
      family === 'IPv4' && cidr ? cidr : [],
    );
  const holds = (outer: string, inner: string): boolean => {
    const [base = '', bits] = outer.split('/');
    const list = new BlockList();
    list.addSubnet(base, Number(bits));
    return list.check(inner.replace(/\/.*/, ''));
  };
  return unused.flatMap((other) => {
    const clash = subnetsOf(other).find((theirs) =>
      subnetsOf(name).some((ours) => holds(ours, theirs) || holds(theirs, ours)),
    );
    return clash === undefined
      ? []
      : say.warn(
          `${other} (${clash}) overlaps the subnet of ${name}, so packets for nodes may go the wrong way.`,
          `Move ${other} to another subnet, or take it down. For Docker, set "bip" and "default-address-pools" in /etc/docker/daemon.json.`,
        );
  });
}

/**
 * Checks the buffer sizes that a socket was granted. Linux reports twice the size, since it adds its own bookkeeping.
 */
export function checkBuffers(socket: {
  receiveBufferBytes: number;
  sendBufferBytes: number;
}): Finding {
  const sayOfBuffers = findingsOf('buffers');
  const isLinux = process.platform === 'linux';
  const granted = (bytes: number): number => (isLinux ? bytes / 2 : bytes);
  const receive = granted(socket.receiveBufferBytes);
  const send = granted(socket.sendBufferBytes);
  const facts = `A socket gets ${formatSize(receive)} for receiving and ${formatSize(send)} for sending`;
  const settings = [
    ...(receive < RECEIVE_BUFFER_BYTES ? [`net.core.rmem_max=${RECEIVE_BUFFER_BYTES}`] : []),
    ...(send < SEND_BUFFER_BYTES ? [`net.core.wmem_max=${SEND_BUFFER_BYTES}`] : []),
  ];
  if (settings.length === 0) return sayOfBuffers.ok(`${facts}.`);
  return sayOfBuffers[Math.min(receive, send) < MIN_BUFFER_BYTES ? 'fail' : 'warn'](
    `${facts}, of ${formatSize(RECEIVE_BUFFER_BYTES)} and ${formatSize(SEND_BUFFER_BYTES)} asked for. That slows transfers.`,
    isLinux
      ? `Run "sudo sysctl -w ${settings.join(' ')}", put the same into /etc/sysctl.d/60-lanstore.conf, and restart the node.`
      : "Raise the system's limit on socket buffers (kern.ipc.maxsockbuf on macOS and BSD).",
  );
}
