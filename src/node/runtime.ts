/** What a node takes from the process that runs it. The simulator supplies its own of each. */
import type { Clock } from '../base/clock.js';
import type { Logger } from '../base/logger.js';
import type { Random } from '../base/random.js';

export interface Runtime {
  clock: Clock;
  random: Random;
  logger: Logger;
  /** Aborts when the node stops, after which the catalog may be closed. */
  signal: AbortSignal;
}
