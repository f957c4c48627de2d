/** The levels of the protocol that a release speaks. docs/upgrading.md says when they change. */
import * as c from './codec.js';

export interface ProtocolRange {
  oldest: number;
  newest: number;
}

export const FIRST_LEVEL = 1;

/** The levels that this release speaks. */
export const PROTOCOL: ProtocolRange = { oldest: 1, newest: 2 };

export const protocolLevel = c.checked(c.uintUpTo(0xffff), 'level', (one) => one >= FIRST_LEVEL);

export const protocolRange: c.Codec<ProtocolRange> = c.checked(
  c.struct({ oldest: protocolLevel, newest: protocolLevel }),
  'protocol range',
  ({ oldest, newest }) => oldest <= newest,
);

export function overlap(one: ProtocolRange, other: ProtocolRange): boolean {
  return one.oldest <= other.newest && other.oldest <= one.newest;
}

export function formatRange({ oldest, newest }: ProtocolRange): string {
  return oldest === newest ? `${newest}` : `${oldest} to ${newest}`;
}

/** The error message for two ranges that do not overlap. */
export function describeMismatch(own: ProtocolRange, who: string, theirs: ProtocolRange): string {
  const remedy =
    own.newest < theirs.oldest
      ? 'Upgrade LanStore on this machine'
      : `Upgrade that one first, or run a release here that speaks ${theirs.newest}`;
  return `${who} speaks protocol ${formatRange(theirs)}, and this release speaks ${formatRange(own)}. ${remedy}.`;
}
