/**
 * The leader gives each entry a checksum that covers its slot, its value and the checksum of the entry before it. The
 * checksum travels and is stored with the value, so every copy can be checked, and two members with the same checksum
 * at a slot have the same history up to there. Entries of protocol level 1 have none.
 */
import { createHasher } from '../base/hash.js';
import { CHECKSUM_BYTES, type LogEntry, type LogValue } from './entries.js';

/** In place of the checksum before the first entry that has one. Such an entry may follow anything. */
export const CHAIN_START: Buffer = Buffer.alloc(CHECKSUM_BYTES);

/** The end of what a member knows to be chosen. */
export interface Head {
  slot: number;
  checksum: Buffer;
}

export function linked({ slot, value }: LogEntry, previous: Buffer): LogValue {
  return { ...value, link: { previous, checksum: checksumOf(slot, value, previous) } };
}

/** For a new leader, which may propose an accepted value again behind other entries than it first had. */
export function relinked(entry: LogEntry, previous: Buffer | undefined): LogValue {
  const isStart = entry.value.link?.previous.equals(CHAIN_START) ?? false;
  return previous && !isStart ? linked(entry, previous) : entry.value;
}

export function isIntact({ slot, value }: LogEntry): boolean {
  return !value.link || value.link.checksum.equals(checksumOf(slot, value, value.link.previous));
}

/** False only if the value is known to belong behind another entry than the one with this checksum. */
export function follows({ link }: LogValue, previous: Buffer | undefined): boolean {
  return !link || !previous || link.previous.equals(previous) || link.previous.equals(CHAIN_START);
}

function checksumOf(slot: number, value: LogValue, previous: Buffer): Buffer {
  const voters = value.kind === 'voters' ? value.voters.join() : '';
  const hasher = createHasher();
  hasher.update(Buffer.from(`lanstore 2 log entry ${slot} ${value.kind} ${voters};`));
  hasher.update(previous);
  if (value.kind === 'command') hasher.update(value.command);
  return hasher.digestBuffer().subarray(0, CHECKSUM_BYTES);
}
