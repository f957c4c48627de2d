import { isIPv4 } from 'node:net';
import * as c from '../codec.js';

export const MAX_CARDS = 4;
/** Nothing answers a magic packet, so each is sent several times. */
export const WAKE_ROUNDS = 3;
export const WAKE_ROUND_PAUSE_MS = 100;
const MAC_REPEATS = 16;

/** What it takes to wake a machine. */
export interface NetworkCard {
  /** As `3c:52:82:0a:0b:0c`. */
  mac: string;
  /** The broadcast address of the card's IPv4 subnet, for waking it from another subnet. */
  broadcast?: string | undefined;
}

export const networkCards: c.Codec<NetworkCard[]> = c.list(
  c.struct({
    mac: c.checked(c.text(17), 'hardware address', isMac),
    broadcast: c.optional(c.checked(c.text(15), 'broadcast address', isIPv4)),
  }),
  MAX_CARDS,
);

/** Interfaces that have no hardware address show zeros. */
export function isMac(text: string): boolean {
  return /^([0-9a-f]{2}:){5}[0-9a-f]{2}$/.test(text) && /[1-9a-f]/.test(text);
}

/** `| ff ff ff ff ff ff | the hardware address, 16 times |` */
export function magicPacket(mac: string): Buffer {
  const address = Buffer.from(mac.replaceAll(':', ''), 'hex');
  return Buffer.concat([
    Buffer.alloc(6, 0xff),
    Buffer.alloc(MAC_REPEATS * address.length, address),
  ]);
}
