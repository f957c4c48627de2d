/** Where the system's D-Bus is, and how a node appears to systemd-logind on it. The node and the doctor share this. */
import { existsSync } from 'node:fs';
import { type InterfaceChoice, isConfined } from '../../mcast/sockets/interfaces.js';

const USUAL_ADDRESS = 'unix:path=/run/dbus/system_bus_socket';

/** The name on a node's locks. systemd/lanstore.pre-down looks for it too. */
export const LOCK_HOLDER = 'LanStore';
/** In the reason for each lock of an always-on node, so that the doctor can tell when its block lock is missing. */
export const ALWAYS_ON_MARK = '(always-on)';
/** Where systemd/lanstore.pre-down is installed. */
export const NETWORK_HOOK = '/etc/NetworkManager/dispatcher.d/pre-down.d/lanstore';

/** A `delay` lock makes a suspend wait for some seconds, and a `block` lock makes it fail. */
export type LockMode = 'delay' | 'block';

/**
 * Undefined for a cluster on loopback, such as the demo: all its nodes sleep together, and it should leave the machine
 * alone. A bus that the environment names is used even then.
 */
export function systemBusAddress(network: InterfaceChoice): string | undefined {
  const named = process.env.DBUS_SYSTEM_BUS_ADDRESS ?? '';
  if (named !== '') return named;
  return isConfined(network) ? undefined : USUAL_ADDRESS;
}

/** Whether the address names a socket file that is not there. Other kinds of address must be tried. */
export function isBusMissing(address: string): boolean {
  const path = /^unix:path=([^,;%]+)$/.exec(address)?.[1];
  return path !== undefined && !existsSync(path);
}
