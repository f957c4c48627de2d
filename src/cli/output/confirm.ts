/** Asks the user on a terminal whether to go on. */
import { createInterface } from 'node:readline';
import { LanStoreError } from '../../base/errors.js';
import { interruption } from '../interrupt.js';
import { isTerminal } from './output.js';

export function canAsk(): boolean {
  return isTerminal() && process.stdin.isTTY;
}

/** Throws unless the user answers yes. The end of the input counts as no. */
export async function confirm(question: string): Promise<void> {
  process.stderr.write(`${question} [y/N] `);
  const lines = createInterface({ input: process.stdin, signal: interruption.signal });
  const answer = await new Promise<string>((resolve) =>
    lines.once('line', resolve).once('close', () => resolve('')),
  );
  lines.close();
  if (!/^\s*y(es)?\s*$/i.test(answer)) throw new LanStoreError('aborted', 'Nothing has changed.');
}
