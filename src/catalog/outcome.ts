/** How a command came out. The catalog stores outcomes as JSON, so these field names are part of its format. */
import { type ErrorCode, hasCode, LanStoreError } from '../base/errors.js';
import type { MergeNote } from '../protocol/operations.js';

interface Failure {
  code: ErrorCode;
  message: string;
}

export interface Outcome {
  /** The command as a whole was refused, and changed nothing. */
  failure?: Failure;
  /** The operations of a `publish` that were refused. The others took effect. */
  refusals?: (Failure & { index: number })[];
  notes?: (MergeNote & { index: number })[];
  /** Of a journal's batch, the operations that took effect. All three go by their tags then. */
  done?: number[];
  /** Of the node, device, invite, token, scrub or collection that the command has made. For `collect`, how much it has done. */
  id?: number;
  /** It took effect, and may not be all that was meant. */
  warning?: string;
}

/** For want of rights, which the audit records. */
export function isRefusal(error: unknown): error is LanStoreError {
  return hasCode(error, 'denied', 'revoked', 'over-quota');
}

/** Only a refusal is the same on every node. A full disk or a bug must stop this one instead. */
export function toFailure(error: unknown): Failure {
  if (!(error instanceof LanStoreError) || error.code === 'internal') throw error;
  return { code: error.code, message: error.message };
}
