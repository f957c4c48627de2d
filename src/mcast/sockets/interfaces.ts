/** Chooses the network interfaces to use, and reads what the system says of them. */
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { networkInterfaces } from 'node:os';
import { isIP } from 'node:net';
import { LanStoreError } from '../../base/errors.js';
import { isMac, MAX_CARDS, type NetworkCard } from '../../base/system/network-card.js';
import { isLinkLocal, isLoopback } from '../address.js';

export interface InterfaceChoice {
  /** A name or one of its addresses. Without it, every interface that looks like a LAN. */
  interface?: string | undefined;
  /** Use IPv6 alone. Otherwise both families serve. */
  ipv6?: boolean | undefined;
}

export interface Link {
  name: string;
  v4: string[];
  /** Without scopes, link-local ones last. */
  v6: string[];
  /** What follows `%` in a link-local address: a name on Unix, a number on Windows. */
  scope: string;
}

const ETHERNET_MTU = 1500;
const LINUX_INTERFACES = '/sys/class/net';
/** Container bridges, virtual machines and VPNs. */
export const NOT_A_LAN =
  /^(docker|br-|veth|virbr|lxc|lxd|cni|podman|flannel|vmnet|vboxnet|tun|tap|utun|wg|ppp|zt|tailscale|awdl|llw|vEthernet|VirtualBox|VMware)/i;

/** Whether the choice keeps all traffic on this machine. */
export function isConfined({ interface: name }: InterfaceChoice): boolean {
  return name !== undefined && (/^lo0?$|^loopback/i.test(name) || isLoopback(name));
}

/** The interfaces that are up and match the choice. There may be none yet. */
export function chooseLinks(
  choice: InterfaceChoice,
  table = networkInterfaces(),
  platform: NodeJS.Platform = process.platform,
): Link[] {
  const all = Object.entries(table)
    .map(([name, infos = []]) => ({
      name,
      infos: infos.filter((info) => !choice.ipv6 || info.family === 'IPv6'),
    }))
    .filter(({ infos }) => infos.length > 0);
  const loopback = all.filter(({ infos }) => infos.some((info) => info.internal));
  const external = all.filter((one) => !loopback.includes(one));

  function chosen(): typeof all {
    if (isConfined(choice)) return loopback;
    const wanted = choice.interface;
    if (wanted !== undefined) {
      return all.filter(
        ({ name, infos }) => name === wanted || infos.some((i) => i.address === wanted),
      );
    }
    const lans = external.filter(({ name }) => !NOT_A_LAN.test(name));
    // A container's only link may have a virtual name, but a bridge or a VPN is never the LAN.
    const veths = external.filter(({ name }) => /^(veth|tap)/i.test(name));
    return [lans, veths].find((links) => links.length > 0) ?? loopback;
  }

  return chosen().map(({ name, infos }) => {
    const hosts = (family: string): string[] =>
      infos.filter((info) => info.family === family).map((info) => info.address);
    const scopeId = infos.find((info) => info.scopeid)?.scopeid ?? 0;
    return {
      name,
      v4: hosts('IPv4'),
      v6: hosts('IPv6').sort((a, b) => Number(isLinkLocal(a)) - Number(isLinkLocal(b))),
      scope: platform === 'win32' ? String(scopeId) : name,
    };
  });
}

/** Refuses a misspelt interface, where the system can tell that from one that is not up yet. */
export function checkInterfaceExists(choice: InterfaceChoice): void {
  const name = choice.interface;
  if (name === undefined || isConfined(choice) || isIP(name) !== 0) return;
  const up = Object.keys(networkInterfaces());
  if (up.includes(name) || !existsSync(LINUX_INTERFACES)) return;
  if (/^[^/.][^/]*$/.test(name) && existsSync(`${LINUX_INTERFACES}/${name}`)) return;
  throw new LanStoreError(
    'invalid-argument',
    `This machine has no network interface "${name}". These are up: ${up.join(', ')}.`,
  );
}

/** An attribute of an interface in Linux's sysfs, such as its `mtu`. Undefined if there is none. */
export function attributeOf(name: string, attribute: string): string | undefined {
  try {
    return readFileSync(`${LINUX_INTERFACES}/${name}/${attribute}`, 'utf8').trim();
  } catch {
    return undefined;
  }
}

/** The names of an interface's attributes in Linux's sysfs. */
export function attributeNamesOf(name: string): string[] {
  try {
    return readdirSync(`${LINUX_INTERFACES}/${name}`);
  } catch {
    return [];
  }
}

/** The broadcast address of each IPv4 subnet that an interface is on. */
export function broadcastsOf(name: string, table = networkInterfaces()): string[] {
  return (table[name] ?? []).flatMap(({ family, address, netmask }) => {
    const mask = netmask.split('.').map(Number);
    // A /31 or a /32 has no broadcast address.
    if (family !== 'IPv4' || (mask[3] ?? 0) >= 254) return [];
    return address
      .split('.')
      .map((byte, at) => Number(byte) | (~(mask[at] ?? 0) & 0xff))
      .join('.');
  });
}

/**
 * The cards by which this machine can be woken. A bridge or a bond has a hardware address of its own, but a machine
 * that is off hears only those of the physical cards below it.
 */
export function cardsOf(links: Link[]): NetworkCard[] {
  const table = networkInterfaces();
  return links
    .flatMap(({ name }) => {
      const below = attributeNamesOf(name)
        .flatMap((attribute) => /^lower_(.+)/.exec(attribute)?.[1] ?? [])
        .filter((lower) => attributeNamesOf(lower).includes('device'))
        .map(
          (lower) =>
            attributeOf(lower, 'bonding_slave/perm_hwaddr') ?? attributeOf(lower, 'address'),
        );
      const [broadcast] = broadcastsOf(name, table);
      return (below.length > 0 ? below : [table[name]?.[0]?.mac]).flatMap((mac = '') =>
        isMac(mac) ? { mac, broadcast } : [],
      );
    })
    .slice(0, MAX_CARDS);
}

/**
 * The smallest MTU of the links, at most Ethernet's. Where the system does not say, a smaller one is found by its
 * losses.
 */
export function smallestMtu(links: Link[]): number {
  const mtus = links.map(({ name }) => Number(attributeOf(name, 'mtu')) || ETHERNET_MTU);
  return Math.min(ETHERNET_MTU, ...mtus);
}
