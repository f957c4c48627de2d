/**
 * The leader gives each entry a checksum that covers its slot, its value and the checksum of the entry before it. The
 * checksum travels and is stored with the value, so every copy can be checked, and two members with the same checksum
 * at a slot have the same history up to there. Entries of protocol level 1 have none.
 */
import { createHasher } from '../base/hash.js';
import { CHECKSUM_BYTES, type LogEntry, type LogValue } from './entries.js';

/** Stands for the previous checksum in the first entry that has a checksum. Such an entry may follow any entry. */
export const CHAIN_START: Buffer = Buffer.alloc(CHECKSUM_BYTES);

/** The last slot that a member knows to be chosen, and its checksum. */
export interface Head {
  slot: number;
  checksum: Buffer;
}

/** The entry's value with the checksum that links it to the entry before it. */
export function linked({ slot, value }: LogEntry, previous: Buffer): LogValue {
  return { ...value, link: { previous, checksum: checksumOf(slot, value, previous) } };
}

/** Recomputes the link for a new leader, which may propose an accepted value again after a different predecessor. */
export function relinked(entry: LogEntry, previous: Buffer | undefined): LogValue {
  const isStart = entry.value.link?.previous.equals(CHAIN_START) ?? false;
  return previous && !isStart ? linked(entry, previous) : entry.value;
}

export function isIntact({ slot, value }: LogEntry): boolean {
  return !value.link || value.link.checksum.equals(checksumOf(slot, value, value.link.previous));
}

/** Whether the value may follow the entry with the checksum `previous`. True if either has no checksum. */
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
