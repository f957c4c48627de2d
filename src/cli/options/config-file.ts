/** The file of `serve --config`: lines of `key = value`, whose keys are the command's options. */
import { createReadStream } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { isDeepStrictEqual } from 'node:util';
import { LanStoreError, messageOf } from '../../base/errors.js';
import { decodeText } from '../../base/text.js';
import { tidy, type Warn } from '../../base/values/user-input.js';
import { localFailure } from '../../client/files/local/failures.js';
import { parseClassHours } from '../../node/host/bandwidth.js';
import { printWarning } from '../output/output.js';
import { checkPeer } from './network-flags.js';
import { type ServeFlags, VALUE_PARSERS } from './serve-flags.js';

const MAX_CONFIG_BYTES = 1024 * 1024;
/** The keys whose values are yes or no. */
const SWITCH_KEYS = ['ipv6', 'always-on'];
export const CONFIG_KEYS = [...Object.keys(VALUE_PARSERS), ...SWITCH_KEYS, 'peer', 'class-hours'];
/** The keys whose values are paths, each with its name in `ServeFlags`. */
export const PATH_KEYS = [
  ['data', 'data'],
  ['keytab', 'keytab'],
  ['tls-cert', 'tlsCert'],
  ['tls-key', 'tlsKey'],
] as const;
const QUOTED = /^(?:"([^"]*)"|'([^']*)'|[“„]([^”“]*)[”“]|‘([^’]*)’)\s*(?:[#;].*)?$/;

/** The values of each key as text, one for each of its lines. */
export type ConfigValues = Record<string, string[]>;

export async function readConfigFile(path: string): Promise<ServeFlags> {
  const flags = parseConfig(await readConfigBytes(path), path, printWarning);
  for (const [, name] of PATH_KEYS)
    if (flags[name] !== undefined) flags[name] = resolve(dirname(path), flags[name]);
  return flags;
}

export async function readConfigBytes(path: string): Promise<Buffer> {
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
  return bytes;
}

export function parseConfig(bytes: Buffer, path: string, warn?: Warn): ServeFlags {
  const flags: ServeFlags = {};
  const warnings: string[] = [];
  let where = path;
  try {
    for (const [index, line] of linesOf(decodeText(bytes)).entries()) {
      where = `${path}, line ${index + 1}`;
      if (line !== '' && !/^[#;]/.test(line))
        readLine(line, flags, (warning) => warnings.push(`${where}: ${warning}`));
    }
  } catch (error) {
    throw new LanStoreError('invalid-argument', `${where}: ${messageOf(error)}`);
  }
  for (const warning of warnings) warn?.(warning);
  return flags;
}

/**
 * Sets keys in a file that parses. Each replaces its old line or its commented example, and all
 * other lines stay.
 */
export function editConfig(text: string, values: ConfigValues): string {
  let lines = linesOf(text.trimEnd());
  for (const [key, texts] of Object.entries(values)) {
    const isOld = (line: string): boolean => splitLine(line)?.key === key;
    const old = lines.findIndex(isOld);
    const example = lines.findIndex((line) => line.startsWith(`#${key} = `));
    const oldValues = lines.filter(isOld).map((line) => unquote(splitLine(line)?.typedValue ?? ''));
    if (isDeepStrictEqual(oldValues, texts)) continue;
    const at = [old, example].find((index) => index >= 0) ?? lines.length;
    lines = [
      ...lines.slice(0, at),
      ...texts.map((value) => `${key} = ${quote(value.trim())}`),
      ...lines.slice(at + 1).filter((line) => !isOld(line)),
    ];
  }
  return `${lines.join('\n')}\n`;
}

function linesOf(text: string): string[] {
  // Zero-width characters come along when text is copied from a web page.
  return text
    .split(/\r\n|[\r\n]/)
    .map((line) => line.replace(/[\u200b\u2060\ufeff]|\cZ/g, '').trim());
}

function splitLine(
  line: string,
): { key: string; typedKey: string; typedValue: string } | undefined {
  const [, typedKey, typedValue] =
    /^["']?(?:--)?([\w .-]{1,40}?)["']?\s*[=:]\s*(.*)$/.exec(line) ?? [];
  if (typedKey === undefined || typedValue === undefined) return undefined;
  return {
    key: typedKey
      .replace(/(?<=always|class|busy|tls|log)(?=[A-Z])/, '-')
      .toLowerCase()
      .replace(/[ _.]/g, '-'),
    typedKey,
    typedValue,
  };
}

function readLine(line: string, flags: ServeFlags, warn: Warn): void {
  const parts = splitLine(line);
  // The line is not quoted back, since it may be a piece of an invite.
  if (!parts) throw new Error('Write "key = value", with no sections.');
  const { key, typedKey, typedValue } = parts;
  if (!CONFIG_KEYS.includes(key))
    throw new Error(`There is no key "${typedKey}". The keys are ${CONFIG_KEYS.join(', ')}.`);
  const value = unquote(typedValue);
  if (value === '') throw new Error(`"${key}" has no value.`);
  if (key === 'peer') {
    flags.peer = [
      ...(flags.peer ?? []),
      ...value
        .replace(/[\s,]+$/, '')
        .split(/[\s,]+/)
        .map(checkPeer),
    ];
    return;
  }
  if (key === 'class-hours') {
    flags.classHours = [...(flags.classHours ?? []), parseClassHours(value, warn)];
    return;
  }
  const name = key.replace(/-(\w)/, (_, letter: string) => letter.toUpperCase());
  if (name in flags) throw new Error(`"${key}" is set twice.`);
  const parse: (typed: string, warn: Warn) => unknown = SWITCH_KEYS.includes(key)
    ? parseSwitch
    : VALUE_PARSERS[key as keyof typeof VALUE_PARSERS];
  Object.assign(flags, { [name]: parse(value, warn) });
}

function quote(value: string): string {
  if (!/\p{Cc}|[\u2028\u2029]/u.test(value)) {
    if (!/^["'“„‘]|(^|\s)[#;]/.test(value)) return value;
    for (const mark of ['"', "'"]) if (!value.includes(mark)) return mark + value + mark;
  }
  throw new LanStoreError(
    'invalid-argument',
    `A config file cannot hold "${value}". Leave out its quotes or control characters.`,
  );
}

function unquote(typed: string): string {
  const quoted = QUOTED.exec(typed);
  if (quoted) return quoted.slice(1).join('').trim();
  if (/^["'“„‘]/.test(typed)) throw new Error('A quote is not closed, or has text after it.');
  return typed.replace(/(^|\s+)[#;].*/, '');
}

function parseSwitch(typed: string): boolean {
  if (/^(true|yes|on|1)\.?$/i.test(tidy(typed))) return true;
  if (/^(false|no|off|0)\.?$/i.test(tidy(typed))) return false;
  throw new Error(`"${typed}" is neither yes nor no.`);
}
