/** The doctor's checks, and the findings that they report. */
import { messageOf } from '../base/errors.js';

/** The checks, in the order in which their findings are shown. */
export const CHECKS = [
  'interfaces',
  'cluster',
  'multicast-out',
  'multicast-in',
  'mtu',
  'buffers',
  'offload',
  'clocks',
  'disk',
  'sleep',
  'versions',
] as const;
export type Check = (typeof CHECKS)[number];

/** `warn` means that the thing works, but worse than it could. `skip` means that it could not be tested. */
export type Result = 'ok' | 'warn' | 'fail' | 'skip';

export interface Finding {
  check: Check;
  result: Result;
  message: string;
  /** How to fix the problem, or how to make a skipped test possible. Only an `ok` finding has none. */
  remedy?: string | undefined;
}

interface Findings {
  ok(message: string): Finding;
  warn(message: string, remedy: string): Finding;
  fail(message: string, remedy: string): Finding;
  skip(message: string, remedy: string): Finding;
}

export function findingsOf(check: Check): Findings {
  const as =
    (result: Result) =>
    (message: string, remedy?: string): Finding => ({ check, result, message, remedy });
  return { ok: as('ok'), warn: as('warn'), fail: as('fail'), skip: as('skip') };
}

/** Returns the problems that were found, or the finding `fine` if there are none. */
export function problemsOrElse(
  problems: (Finding | false | undefined)[],
  fine: Finding,
): Finding[] {
  const found = problems.filter((one) => one !== false && one !== undefined);
  return found.length > 0 ? found : [fine];
}

/** An error's message, ending in a full stop. */
export function sentenceOf(error: unknown): string {
  return messageOf(error).replace(/\.?$/, '.');
}
