/** What a node says of its own disk. */
import * as c from '../base/codec.js';

const DISK_FAULT_KINDS = ['full', 'read-only', 'failing', 'slow', 'missing'] as const;

export interface DiskFault {
  kind: (typeof DISK_FAULT_KINDS)[number];
  /** The file or folder at which the fault was met, within the data folder. */
  file?: string | undefined;
  /** Such as `EIO`. */
  errno?: string | undefined;
  /** The node cannot write its log. It serves reads, and neither votes nor takes changes or shards. */
  isLogStopped: boolean;
}

/**
 * Allows only a plain word. The text ends up in sentences for users, and a storage-only node is not trusted to write
 * those.
 */
const word = c.optional(c.checked(c.text(64), 'name', (text) => /^[\w./-]+$/.test(text)));

export const diskFaultCodec: c.Codec<DiskFault> = c.struct({
  // The kind is sent as text, so that a later release may add kinds.
  kind: c.mapped(
    c.text(64),
    String,
    (text): DiskFault['kind'] => DISK_FAULT_KINDS.find((kind) => kind === text) ?? 'failing',
  ),
  file: word,
  errno: word,
  isLogStopped: c.bool,
});

/** False if a write would fail, and not merely be slow or at risk. */
export function takesShards(fault: DiskFault | undefined): boolean {
  if (!fault) return true;
  return !fault.isLogStopped && (fault.kind === 'slow' || fault.kind === 'failing');
}
