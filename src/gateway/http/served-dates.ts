import { blake3 } from '../../base/hash.js';
import { RecentMap } from './recent-map.js';

/**
 * Which content each address has had under each `Last-Modified`. A file's time is whatever its writer says,
 * and has whole seconds in HTTP, so a date stands for one content only where this record shows it.
 */

const MAX_RECORDS = 50_000;
const SEVERAL_CONTENTS = '';

function keyOf(urlAndDate: string): string {
  return blake3(Buffer.from(urlAndDate)).toString('latin1', 0, 16);
}

export class ServedDates {
  readonly #contents = new RecentMap<string>(MAX_RECORDS);

  note(urlAndDate: string, content: Buffer): void {
    const isOther = this.compare(urlAndDate, content) === 'other';
    this.#contents.set(keyOf(urlAndDate), isOther ? SEVERAL_CONTENTS : content.toString('latin1'));
  }

  /** What a client that knows this date has been given: this content alone, possibly another, or nothing by this gateway. */
  compare(urlAndDate: string, content: Buffer): 'same' | 'other' | 'unknown' {
    const served = this.#contents.get(keyOf(urlAndDate));
    if (served === undefined) return 'unknown';
    return served === content.toString('latin1') ? 'same' : 'other';
  }
}
