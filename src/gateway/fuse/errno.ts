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

/** For what a file system has a number for and the store no code. */
export function systemError(code: Errno): Error {
  return Object.assign(new Error(code), { code });
}

/** As FUSE wants it, negated. */
export function errnoFor(error: unknown): number {
  const name = error instanceof LanStoreError ? ERRNOS[error.code] : errnoOf(error);
  const numbers: Partial<Record<string, number>> = constants.errno;
  return -(numbers[name ?? ''] ?? constants.errno.EIO);
}
