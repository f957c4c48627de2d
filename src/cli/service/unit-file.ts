/** The files of systemd/, with this machine's paths put in. */
import { readFile } from 'node:fs/promises';
import { LanStoreError } from '../../base/errors.js';
import { packagePath } from '../../base/package-path.js';

export function readShipped(name: string): Promise<string> {
  return readFile(packagePath(`systemd/${name}`), 'utf8');
}

/**
 * Quotes one word of a unit's setting, so that systemd reads its quotes, backslashes and `%`
 * literally.
 */
export function unitWord(text: string): string {
  if (/\p{Cc}/u.test(text))
    throw new LanStoreError(
      'invalid-argument',
      `"${text}" has a control character, which a unit cannot hold. Choose another name.`,
    );
  const escaped = text.replace(/["\\]/g, '\\$&').replaceAll('%', '%%');
  return /^[\w@+=:,./-]+$/.test(text) ? text : `"${escaped}"`;
}

/**
 * Sets a unit's `ExecStart`, and adds `settings` at the end of its `[Service]` section, where they
 * override earlier ones.
 */
export function withCommand(unit: string, command: string[], settings: string[] = []): string {
  // systemd expands variables in the arguments, but not in the program's path.
  const words = command.map((word, at) => unitWord(at === 0 ? word : word.split('$').join('$$')));
  return unit
    .replace(/^ExecStart=.*$/m, () => `ExecStart=${words.join(' ')}`)
    .replace(/^\[Install]$/m, (heading) =>
      settings.length > 0 ? [...settings, '', heading].join('\n') : heading,
    );
}
