/** The file of `serve --config`: lines of `key = value`, whose keys are the command's options. */
import { createReadStream } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { LanStoreError, messageOf } from '../base/errors.js';
import { decodeText } from '../base/text.js';
import { localFailure } from '../client/local/failures.js';
import { checkPeer } from './arguments.js';
import { type ServeFlags, VALUE_PARSERS } from './serve-flags.js';

const MAX_CONFIG_BYTES = 1024 * 1024;
const KEYS = [...Object.keys(VALUE_PARSERS), 'ipv6', 'peer'];
const QUOTED = /^(?:"([^"]*)"|'([^']*)'|[“„]([^”“]*)[”“]|‘([^’]*)’)\s*(?:[#;].*)?$/;

export async function readConfigFile(path: string): Promise<ServeFlags> {
  const bytes = await buffer(createReadStream(path, { end: MAX_CONFIG_BYTES })).catch(
    (error: unknown) => {
      throw localFailure('read', path, error);
    },
  );
  if (bytes.length > MAX_CONFIG_BYTES) {
    throw new LanStoreError(
      'limit-exceeded',
      `${path} is larger than a config file may be, ${MAX_CONFIG_BYTES} bytes.`,
    );
  }
  const flags = parseConfig(bytes, path);
  for (const name of ['data', 'keytab', 'tlsCert', 'tlsKey'] as const)
    if (flags[name] !== undefined) flags[name] = resolve(dirname(path), flags[name]);
  return flags;
}

export function parseConfig(bytes: Buffer, path: string): ServeFlags {
  const flags: ServeFlags = {};
  let where = path;
  try {
    for (const [index, raw] of decodeText(bytes)
      .split(/\r\n|[\r\n]/)
      .entries()) {
      where = `${path}, line ${index + 1}`;
      // Marks with no width come along when text is copied from a web page.
      const line = raw.replace(/[\u200b\u2060\ufeff]|\cZ/g, '').trim();
      if (line !== '' && !/^[#;]/.test(line)) readLine(line, flags);
    }
  } catch (error) {
    throw new LanStoreError('invalid-argument', `${where}: ${messageOf(error)}`);
  }
  return flags;
}

function readLine(line: string, flags: ServeFlags): void {
  // The line is not quoted back, since it may be a piece of an invite.
  const [, typedKey, typedValue] =
    /^["']?(?:--)?([\w .-]{1,40}?)["']?\s*[=:]\s*(.*)$/.exec(line) ?? [];
  if (typedKey === undefined || typedValue === undefined)
    throw new Error('Write "key = value", with no sections.');
  const key = typedKey.toLowerCase().replace(/[ _.]/g, '-');
  if (!KEYS.includes(key))
    throw new Error(`There is no key "${typedKey}". The keys are ${KEYS.join(', ')}.`);
  const value = unquote(typedValue);
  if (value === '') throw new Error(`"${key}" has no value.`);
  if (key === 'peer') {
    flags.peer = [...(flags.peer ?? []), ...value.split(/[\s,]+/).map(checkPeer)];
    return;
  }
  const name = key.replace(/-(\w)/, (_, letter: string) => letter.toUpperCase());
  if (name in flags) throw new Error(`"${key}" is set twice.`);
  const parse = key === 'ipv6' ? parseSwitch : VALUE_PARSERS[key as keyof typeof VALUE_PARSERS];
  Object.assign(flags, { [name]: parse(value) });
}

function unquote(typed: string): string {
  const quoted = QUOTED.exec(typed);
  if (quoted) return quoted.slice(1).join('').trim();
  if (/^["'“„‘]/.test(typed)) throw new Error('A quote is not closed, or has text after it.');
  return typed.replace(/(^|\s+)[#;].*/, '');
}

function parseSwitch(typed: string): boolean {
  if (/^(true|yes|on|1)$/i.test(typed)) return true;
  if (/^(false|no|off|0)$/i.test(typed)) return false;
  throw new Error(`"${typed}" is neither yes nor no.`);
}
