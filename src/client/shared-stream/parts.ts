/** The types that the parts of a shared stream have in common. */
import type { StripeRange } from '../../fec/stripes.js';
import type { StreamBudget } from '../cluster/memory-pools.js';
import type { Session } from '../cluster/session.js';
import type { LocatedPack, PackReader } from '../read/pack-reader.js';
import type { LinkMeter } from './link-meter.js';

/** What all shared streams of one client use. */
export interface SharedStreamParts {
  session: Session;
  reader: PackReader;
  meter: LinkMeter;
  budget: StreamBudget;
}

/** A range of a pack's stripes to read into `output`. They hold the file from about byte `position` on. */
export interface StripeRun {
  located: LocatedPack;
  stripes: StripeRange;
  output: Buffer;
  position: number;
  /** True in the first file of a download, where other viewers are most likely to join. */
  isFirst: boolean;
  signal: AbortSignal;
}
