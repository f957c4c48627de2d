import { formatSize } from '../base/units.js';
import { escapeMarkup } from '../base/xml.js';
import type { Reading } from '../client/backend.js';
import { isBare, type Listed } from '../client/listing.js';
import { Exchange } from './exchange.js';

/** The gateway's own pages. They have no script, and load nothing. */

const MOST_LISTED = 10_000;
const STYLE =
  'body{font:16px system-ui;max-width:60rem;margin:2rem auto;padding:0 1rem;color-scheme:light dark}td{padding:.2rem 1.5rem .2rem 0}';

export function answerPage(exchange: Exchange, status: number, title: string, html: string): void {
  const headers = {
    'content-type': 'text/html; charset=utf-8',
    'content-security-policy':
      "default-src 'none'; style-src 'unsafe-inline'; form-action 'self'; frame-ancestors 'none'",
  };
  const head = `<!doctype html><html lang="en"><meta name="viewport" content="width=device-width"><meta name="color-scheme" content="light dark"><style>${STYLE}</style>`;
  exchange.answer(
    status,
    headers,
    `${head}<title>${escapeMarkup(title)} · LanStore</title><h1>${escapeMarkup(title)}</h1>${html}\n`,
  );
}

export function answerSignIn(exchange: Exchange, status: number, note = ''): void {
  answerPage(
    exchange,
    status,
    'Sign in',
    `<p>${escapeMarkup(note)} <code>lanstore token</code> prints a token.</p><form method="post" action="/login"><label>Token <input name="token" type="password" size="52" required autofocus></label> <button>Sign in</button></form>`,
  );
}

/** `base` is the folder's own address. */
export async function answerFolder(
  exchange: Exchange,
  reading: Reading,
  folder: Listed,
  base: string,
): Promise<void> {
  const rows: string[] = [];
  for await (const { entry } of reading.entriesBelow(folder, {
    signal: exchange.signal,
    descends: () => false,
  })) {
    if (rows.length === MOST_LISTED) {
      rows.push('<tr><td>and more');
      break;
    }
    const end = entry.holds ? '/' : '';
    const cells = [
      isBare(entry) ? '' : formatSize(entry.size),
      entry.outside ? `${entry.outside}, not protected by the cluster` : '',
    ];
    rows.push(
      `<tr><td><a href="${escapeMarkup(`${base.replace(/\/$/, '')}/${encodeURIComponent(entry.name)}${end}`)}">${escapeMarkup(entry.name + end)}</a><td>${cells.join('<td>')}`,
    );
  }
  answerPage(
    exchange,
    200,
    folder.entry.name || 'Files',
    rows.length > 0 ? `<table>${rows.join('')}</table>` : '<p>This folder is empty.</p>',
  );
}
