import { hasCode, LanStoreError } from '../../base/errors.js';
import type { Failure } from '../types.js';

/** For want of rights, which the audit records. */
export function isRefusal(error: unknown): error is LanStoreError {
  return hasCode(error, 'denied', 'revoked', 'over-quota');
}

/** Only a refusal is the same on every node. A full disk or a bug must stop this one instead. */
export function toFailure(error: unknown): Failure {
  if (!(error instanceof LanStoreError) || error.code === 'internal') throw error;
  return { code: error.code, message: error.message };
}
