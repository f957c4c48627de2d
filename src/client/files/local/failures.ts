import { getSystemErrorMap } from 'node:util';
import { type ErrorCode, errnoOf, LanStoreError, messageOf } from '../../../base/errors.js';

const CODES: Record<string, ErrorCode> = {
  ENOENT: 'not-found',
  EEXIST: 'exists',
  ENOTDIR: 'not-a-directory',
  EISDIR: 'is-a-directory',
  EACCES: 'denied',
  EPERM: 'denied',
  ENOSPC: 'no-space',
  EDQUOT: 'no-space',
};

/** Says in plain words why this machine could not read or write a path. */
export function localFailure(verb: 'read' | 'write', path: string, error: unknown): LanStoreError {
  if (error instanceof LanStoreError) return error;
  const errno = errnoOf(error) ?? '';
  const code = CODES[errno] ?? 'local-io';
  const described = [...getSystemErrorMap().values()].find(([name]) => name === errno)?.[1];
  const cause = code === 'no-space' ? 'the local disk is full' : (described ?? messageOf(error));
  return new LanStoreError(code, `Cannot ${verb} ${path}: ${cause}.`, { cause: error });
}

/** Runs work on a local path, and turns what it throws into a `localFailure`. */
export function tryLocal<T>(verb: 'read' | 'write', path: string, work: () => T): T {
  try {
    return work();
  } catch (error) {
    throw localFailure(verb, path, error);
  }
}
