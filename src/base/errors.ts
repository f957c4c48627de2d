/** Every failure that LanStore expects. The codes are stable: programs may switch on them. */
const ERROR_CODES = [
  'invalid-argument',
  'not-found',
  'exists',
  'not-a-directory',
  'is-a-directory',
  'limit-exceeded',
  'denied',
  'ticket-expired',
  'transaction-ended',
  'no-space',
  'unreachable',
  'not-leader',
  'unavailable',
  'busy',
  'corrupt',
  'malformed',
  'newer-format',
  'local-io',
  'aborted',
  'internal',
  'revoked',
  'rate-limited',
  'over-quota',
  'outdated',
  'not-cached',
  'locked',
  'outside',
  'owner-away',
  'incompatible',
] as const;

export type ErrorCode = (typeof ERROR_CODES)[number];

/** A failure with a stable code and a message that names the cause and the next step. */
export class LanStoreError extends Error {
  override readonly name = 'LanStoreError';

  constructor(
    readonly code: ErrorCode,
    message: string,
    options?: ErrorOptions,
  ) {
    super(message, options);
  }
}

export function hasCode(error: unknown, ...codes: ErrorCode[]): error is LanStoreError {
  return error instanceof LanStoreError && codes.includes(error.code);
}

/** A `catch` handler that turns an error with one of these codes into `value`, and rethrows any other. */
export function fallBackTo<T>(value: T, ...codes: ErrorCode[]): (error: unknown) => T {
  return (error) => {
    if (hasCode(error, ...codes)) return value;
    throw error;
  };
}

/** A code from a peer, which may be of a later release with more codes. */
export function toErrorCode(code: string): ErrorCode {
  return ERROR_CODES.find((known) => known === code) ?? 'internal';
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

export function toError(error: unknown): Error {
  return error instanceof Error ? error : new Error(String(error));
}

/** The errno name of a failed system call, such as `ENOENT`. */
export function errnoOf(error: unknown): string | undefined {
  if (error instanceof LanStoreError || !(error instanceof Error)) return undefined;
  return 'code' in error && typeof error.code === 'string' ? error.code : undefined;
}

/** Refuses a format that a later release wrote. */
export function checkFormat(what: string, found: number, supported: number): void {
  if (found <= supported) return;
  throw new LanStoreError(
    'newer-format',
    `${what} has format ${found}, and this release reads up to ${supported}. Upgrade LanStore.`,
  );
}

/** States what must hold unless there is a bug. */
export function invariant(holds: unknown, what: string): asserts holds {
  if (!holds) throw new LanStoreError('internal', `Broken invariant: ${what}`);
}

/** A value that is present unless there is a bug. */
export function present<T>(value: T | undefined | null, what = 'a value is present'): T {
  invariant(value !== undefined && value !== null, what);
  return value;
}
