import { setTimeout as pause } from 'node:timers/promises';

/** Far beyond what anything takes, so that a busy machine fails no test. */
const PATIENCE_MS = 90_000;

/** Polls until `look` returns something truthy, and returns that. */
export async function until<T>(
  what: string,
  look: () => T | Promise<T>,
  everyMs = 50,
): Promise<NonNullable<T>> {
  for (const untilMs = performance.now() + PATIENCE_MS; performance.now() < untilMs;) {
    const found = await look();
    if (found) return found;
    await pause(everyMs);
  }
  throw new Error(`Gave up waiting until ${what}`);
}
