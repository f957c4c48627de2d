/**
 * Finds a file's media type from its name, and a text's charset from its bytes. Charsets are cached in this process by
 * content, so a cached one is never out of date.
 */
import { contentType } from 'mime-types';
import { throwIfAborted } from '../../base/abort.js';
import { hasCode } from '../../base/errors.js';
import { MIB } from '../../base/limits.js';
import { cacheNameOf, type Listed, rangeOf, type ReadBackend } from '../../client/index.js';
import { RecentMap } from './recent-map.js';
import { MIN_AHEAD_BYTES } from './send-range.js';

/** Only this much of a text is read to find its charset. */
const MAX_EXAMINED_BYTES = MIB;
const MAX_REMEMBERED = 10_000;
const BYTE_ORDER_MARKS: Record<string, string> = { fffe: 'utf-16le', feff: 'utf-16be' };

/** Charsets by content id. The value is empty if the bytes prove no charset. */
const charsets = new RecentMap<string>(MAX_REMEMBERED);

/** The type that the extension suggests. It includes a charset if it is a type of text. */
function assumedTypeOf(name: string): string {
  const extension = /\.([\w-]+)$/.exec(name)?.[1] ?? '';
  return (
    (/^mp4$/i.test(extension) ? 'video/mp4' : contentType(extension)) || 'application/octet-stream'
  );
}

export function typeOf(name: string): string {
  return assumedTypeOf(name).replace(/;.*/, '');
}

/**
 * The Content-Type header. It names a charset only if the bytes prove it. Without one, a client goes by the text's own
 * declaration, or by its user's language. If the text lacks machines, `untilReadable` may wait for them.
 */
export async function contentTypeOf(
  backend: ReadBackend,
  file: Listed,
  signal: AbortSignal,
  untilReadable?: () => Promise<void>,
): Promise<string> {
  const { entry } = file;
  const type = typeOf(entry.name);
  if (type === assumedTypeOf(entry.name)) return type;
  const key = cacheNameOf(entry).toString('latin1');
  let charset = charsets.get(key);
  try {
    const end = Math.min(entry.size, MAX_EXAMINED_BYTES);
    charset ??= await charsetOf(
      rangeOf(backend, file, 0, end, signal, {
        aheadBytes: () => MIN_AHEAD_BYTES,
        onWaking: undefined,
      }),
      end === entry.size,
    );
    charsets.set(key, charset);
  } catch (error) {
    if (untilReadable && hasCode(error, 'unavailable')) {
      await untilReadable();
      return contentTypeOf(backend, file, signal);
    }
    // A failed read is ignored here: a GET reports it when it sends the content, and a HEAD need not fail.
    throwIfAborted(signal);
  }
  return charset ? `${type}; charset=${charset}` : type;
}

async function charsetOf(blocks: AsyncIterable<Buffer>, isWhole: boolean): Promise<string> {
  const decoder = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true });
  let isFirst = true;
  let isAscii = true;
  const isUtf8 = (block: Buffer | undefined): boolean => {
    try {
      const text = decoder.decode(block, { stream: block !== undefined });
      isAscii &&= text.length === (block?.length ?? 0);
      // UTF-16 without a byte order mark would pass for UTF-8, except for its zero bytes.
      return !text.includes('\0');
    } catch {
      return false;
    }
  };
  for await (const block of blocks) {
    const marked = isFirst ? BYTE_ORDER_MARKS[block.toString('hex', 0, 2)] : undefined;
    if (marked !== undefined || !isUtf8(block)) return marked ?? '';
    isFirst = false;
  }
  const isProven = (): boolean => (isWhole ? isUtf8(undefined) : !isAscii);
  return isProven() ? 'utf-8' : '';
}
