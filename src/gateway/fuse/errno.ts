/** Translates the store's errors into the errno values of a file system. */
import { constants } from 'node:os';
import { errnoOf, type ErrorCode, LanStoreError } from '../../base/errors.js';

type Errno = keyof typeof constants.errno;

const ERRNOS: Partial<Record<ErrorCode, Errno>> = {
  'invalid-argument': 'EINVAL',
  'not-found': 'ENOENT',
  exists: 'EEXIST',
  'not-a-directory': 'ENOTDIR',
  'is-a-directory': 'EISDIR',
  'limit-exceeded': 'ENAMETOOLONG',
  denied: 'EACCES',
  revoked: 'EACCES',
  'no-space': 'ENOSPC',
  'over-quota': 'EDQUOT',
  outside: 'EXDEV',
  outdated: 'ESTALE',
  'not-cached': 'ENETDOWN',
  unreachable: 'ENETDOWN',
  'owner-away': 'EHOSTUNREACH',
};

/** An error for a failure that has an errno, and no error code in the store. */
export function systemError(code: Errno): Error {
  return Object.assign(new Error(code), { code });
}

/** The errno of an error, negated as FUSE expects. */
export function errnoFor(error: unknown): number {
  const name = error instanceof LanStoreError ? ERRNOS[error.code] : errnoOf(error);
  const numbers: Partial<Record<string, number>> = constants.errno;
  return -(numbers[name ?? ''] ?? constants.errno.EIO);
}
