/** The error that carries an HTTP status, and the status for each of the store's error codes. */
import type { OutgoingHttpHeaders } from 'node:http';
import { type ErrorCode, LanStoreError } from '../../base/errors.js';

const STATUSES: Record<ErrorCode, number> = {
  'invalid-argument': 400,
  'not-found': 404,
  exists: 405,
  'not-a-directory': 409,
  'is-a-directory': 405,
  'limit-exceeded': 413,
  denied: 403,
  'ticket-expired': 503,
  'transaction-ended': 503,
  'no-space': 507,
  unreachable: 503,
  'not-leader': 503,
  unavailable: 503,
  busy: 503,
  corrupt: 500,
  malformed: 400,
  'newer-format': 501,
  'local-io': 500,
  aborted: 503,
  internal: 500,
  revoked: 401,
  'rate-limited': 429,
  'over-quota': 507,
  outdated: 409,
  'not-cached': 503,
  locked: 423,
  outside: 403,
  'owner-away': 503,
  incompatible: 501,
};

/**
 * `details.condition` is a WebDAV precondition (RFC 4918, section 16) as XML, which is sent in place of the message.
 */
export class HttpError extends Error {
  constructor(
    readonly status: number,
    message: string,
    readonly details: { headers?: OutgoingHttpHeaders; condition?: string; cause?: unknown } = {},
  ) {
    super(message);
  }
}

export function toHttpError(error: unknown): HttpError {
  if (error instanceof HttpError) return error;
  return error instanceof LanStoreError
    ? new HttpError(STATUSES[error.code], error.message)
    : new HttpError(500, 'The gateway has failed. Its log says why.');
}
