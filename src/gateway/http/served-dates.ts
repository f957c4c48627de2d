import { blake3 } from '../../base/hash.js';
import { RecentMap } from './recent-map.js';

/**
 * Which content each address has had under each `Last-Modified`. A file's time is whatever its writer says,
 * and has whole seconds in HTTP, so a date stands for one content only where this record shows it.
 */

const MAX_RECORDS = 50_000;
const SEVERAL = '';

/** An address, and a date that it was served with. */
export interface ServedDate {
  address: string;
  date: string;
}

function keyOf({ address, date }: ServedDate): string {
  return blake3(Buffer.from(`${date} ${address}`)).toString('latin1', 0, 16);
}

export class ServedDates {
  readonly #contents = new RecentMap<string>(MAX_RECORDS);

  note(dated: ServedDate, content: Buffer): void {
    const isOther = this.compare(dated, content) === 'other';
    this.#contents.set(keyOf(dated), isOther ? SEVERAL : content.toString('latin1'));
  }

  /** What a client that knows this date has been given: this content alone, possibly another, or nothing by this gateway. */
  compare(dated: ServedDate, content: Buffer): 'same' | 'other' | 'unknown' {
    const served = this.#contents.get(keyOf(dated));
    if (served === undefined) return 'unknown';
    return served === content.toString('latin1') ? 'same' : 'other';
  }
}
