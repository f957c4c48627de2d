/**
 * Records which content each URL was served with under each `Last-Modified` date. A listener owns one record, in
 * memory.
 *
 * A file's time is whatever its writer says, and HTTP has only whole seconds, so several contents can share a date. A
 * date therefore identifies a content only if this record shows that no other was served under it.
 */
import { blake3 } from '../../base/hash.js';
import { RecentMap } from './recent-map.js';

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

  /** Tells what a client that knows this date may have: only this content, possibly another, or nothing on record. */
  compare(urlAndDate: string, content: Buffer): 'same' | 'other' | 'unknown' {
    const served = this.#contents.get(keyOf(urlAndDate));
    if (served === undefined) return 'unknown';
    return served === content.toString('latin1') ? 'same' : 'other';
  }
}
