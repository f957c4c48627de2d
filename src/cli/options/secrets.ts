/** Reads invites and tokens from an argument or from stdin. */
import { buffer } from 'node:stream/consumers';
import { abortable } from '../../base/abort.js';
import { LanStoreError } from '../../base/errors.js';
import { decodeText } from '../../base/text.js';
import { interruption } from '../interrupt.js';

const MAX_TOKEN_BYTES = 64 * 1024;

/** A token given as `-` comes from stdin, which keeps it out of the process list. */
export async function readToken(typed: string): Promise<string> {
  if (typed !== '-') return typed;
  async function* bounded(): AsyncGenerator<Buffer> {
    let bytes = 0;
    for await (const block of process.stdin as AsyncIterable<Buffer>) {
      bytes += block.length;
      if (bytes > MAX_TOKEN_BYTES)
        throw new LanStoreError(
          'limit-exceeded',
          'The input is far too long for an invite or a token.',
        );
      yield block;
    }
  }
  return decodeText(await abortable(buffer(bounded()), interruption.signal));
}

/** Reads an argument that is an invite or a token, or its number in a `list`. */
export async function numberOrSecret(typed: string): Promise<number | string> {
  return /^\s*\d{1,15}\s*$/.test(typed) ? Number(typed) : readToken(typed);
}
