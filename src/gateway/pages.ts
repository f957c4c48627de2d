/**
 * The gateway's HTML pages: the dashboard's shell, the sign-in form and folder listings.
 *
 * Each page has its style and script inline, and its content security policy allows no others. Those two assets are
 * read from the build once per process.
 */
import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { formatSize } from '../base/values/units.js';
import { escapeMarkup } from '../base/xml.js';
import { isStubFolder, type Listed, type ReadBackend } from '../client/index.js';
import { Exchange } from './http/exchange.js';
import { entriesIn } from './http/folder-entries.js';

/** The most entries on a folder's page. WebDAV lists all. */
const MAX_LISTED = 10_000;
const ICON = `data:image/svg+xml,${encodeURIComponent(
  '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 16 16" fill="#3568d4"><rect width="7" height="7" rx="2"/><rect x="9" width="7" height="7" rx="2"/><rect y="9" width="7" height="7" rx="2"/><rect x="9" y="9" width="7" height="7" rx="3.5"/></svg>',
)}`;

interface Asset {
  text: string;
  /** The text's hash, as a source for a content security policy. */
  source: string;
}

const assets = new Map<string, Asset>();

/** Loads a file that the build has made from src/web. */
function asset(name: 'app.js' | 'app.css'): Asset {
  let found = assets.get(name);
  if (!found) {
    const text = readFileSync(new URL(`../web/${name}`, import.meta.url), 'utf8');
    found = { text, source: `'sha256-${createHash('sha256').update(text).digest('base64')}'` };
    assets.set(name, found);
  }
  return found;
}

function answerHtml(
  exchange: Exchange,
  status: number,
  title: string,
  body: string,
  allowed = '',
): void {
  const style = asset('app.css');
  exchange.answer(
    status,
    {
      'content-type': 'text/html; charset=utf-8',
      'content-security-policy': `default-src 'none'; style-src ${style.source}; img-src 'self' data:; form-action 'self'; base-uri 'none'; frame-ancestors 'none'${allowed}`,
    },
    `<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1"><meta name="color-scheme" content="light dark">` +
      `<title>${escapeMarkup(title)} · LanStore</title><link rel="icon" href="${ICON}"><style>${style.text}</style><body>${body}\n`,
  );
}

export function answerPage(exchange: Exchange, status: number, title: string, html: string): void {
  answerHtml(
    exchange,
    status,
    title,
    `<main class="plain"><p class="brand">LanStore</p><div class="card"><h1>${escapeMarkup(title)}</h1>${html}</div></main>`,
  );
}

export function answerDashboard(exchange: Exchange, status: number): void {
  const script = asset('app.js');
  answerHtml(
    exchange,
    status,
    'Dashboard',
    `<noscript>The dashboard needs JavaScript. <a href="/dav/">The files</a> do not.</noscript><div id="app"></div><script type="module">${script.text}</script>`,
    `; script-src ${script.source}; connect-src 'self'; media-src 'self'`,
  );
}

export function answerSignIn(exchange: Exchange, status: number, problem?: string): void {
  answerPage(
    exchange,
    status,
    'Sign in',
    `<form class="stack" method="post" action="/login">${problem === undefined ? '' : `<p class="notice danger" role="alert">${escapeMarkup(problem)}</p>`}` +
      '<label class="field">Token <input name="token" type="password" autocomplete="current-password" required autofocus></label>' +
      '<p class="muted"><code>lanstore token</code> prints one, on any machine where you are logged in.</p><button class="primary">Sign in</button></form>',
  );
}

/** Answers with a page that lists a folder. `base` is the folder's own URL. */
export async function answerFolder(
  exchange: Exchange,
  backend: ReadBackend,
  folder: Listed,
  base: string,
): Promise<void> {
  const rows: string[] = [];
  for await (const { entry } of entriesIn(exchange, backend, folder)) {
    if (rows.length === MAX_LISTED) {
      rows.push('<tr><td>and more');
      break;
    }
    const end = entry.holds ? '/' : '';
    const cells = [
      isStubFolder(entry) ? '' : formatSize(entry.size),
      entry.outside ? `${entry.outside}, not protected by the cluster` : '',
    ];
    const row = `<tr><td><a href="${escapeMarkup(`${base.replace(/\/$/, '')}/${encodeURIComponent(entry.name)}${end}`)}">${escapeMarkup(entry.name + end)}</a><td>${cells.join('<td>')}`;
    exchange.account.reserve(2 * row.length);
    rows.push(row);
  }
  answerPage(
    exchange,
    200,
    folder.entry.name || 'Files',
    rows.length > 0 ? `<table>${rows.join('')}</table>` : '<p>This folder is empty.</p>',
  );
}
