/** What `canStop` answers, and its encoding. The interface is written out, because the library exports it. */
import * as c from '../base/codec.js';
import { MAX_NODES } from '../base/limits.js';
import { sentences } from './status.js';

/** A report names at most this many files. */
export const MAX_EXAMPLE_FILES = 10;

/** What shutting some nodes down together would do to the cluster as it is now. */
export interface StopReport {
  /** Every file stays readable, and writes go on. */
  canStop: boolean;
  nodes: string[];
  /** How many present files of all users would be unreadable, counting those that are already. */
  unreadableFiles: number;
  /** The count has stopped at its bound, so there may be more. */
  unreadableFilesCapped: boolean;
  /** Some of those files, of the ones that the caller may read. */
  examples: string[];
  writable: boolean;
  /** Writes go on only because voters pass their seats on as they shut down. A power cut would stop them. */
  needsCleanShutdown: boolean;
  /** Why the nodes cannot stop, in sentences. */
  reasons: string[];
  /** Those of `nodes` that are off already, if any are. */
  alreadyOff?: string[] | undefined;
}

export const stopReportCodec: c.Codec<StopReport> = c.struct({
  canStop: c.bool,
  nodes: c.list(c.text(256), MAX_NODES),
  unreadableFiles: c.uint,
  unreadableFilesCapped: c.bool,
  examples: c.list(c.text(32_768), MAX_EXAMPLE_FILES),
  writable: c.bool,
  needsCleanShutdown: c.bool,
  reasons: sentences,
  alreadyOff: c.optional(c.list(c.text(256), MAX_NODES)),
});
