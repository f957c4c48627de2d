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
  /**
   * The operations of a journal's batch that took effect. In a batch, all three lists name operations by their tags.
   */
  done?: number[];
  /**
   * The id of the node, device, invite, token, scrub or collection that the command has made. For `collect`, a count of
   * the work done.
   */
  id?: number;
  /** The command took effect, but may not do all that the user meant. */
  warning?: string;
}

/** Whether an error is a refusal for lack of rights or quota. The audit records those. */
export function isRefusal(error: unknown): error is LanStoreError {
  return hasCode(error, 'denied', 'revoked', 'over-quota');
}

/**
 * Turns an error into a command's failure, if it is the same on every member. Anything else, such as a full disk or a
 * bug, is thrown again and stops this member.
 */
export function toFailure(error: unknown): Failure {
  if (!(error instanceof LanStoreError) || error.code === 'internal') throw error;
  return { code: error.code, message: error.message };
}
