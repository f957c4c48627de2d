/** The types that the parts of a shared stream have in common. */
import type { StripeRange } from '../../fec/stripes.js';
import type { StreamBudget } from '../cluster/memory-pools.js';
import type { Session } from '../cluster/session.js';
import type { LocatedPack, PackReader } from '../read/pack-reader.js';
import type { LinkMeter } from './link-meter.js';

export interface SharedStreamParts {
  session: Session;
  reader: PackReader;
  meter: LinkMeter;
  budget: StreamBudget;
}

/** Stripes of a pack that hold the file from about `position` on. */
export interface StripeRun {
  located: LocatedPack;
  stripes: StripeRange;
  output: Buffer;
  position: number;
  /** The first file of a download, where others are likeliest to join. */
  isFirst: boolean;
  signal: AbortSignal;
}
