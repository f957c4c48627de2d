/**
 * The gateway's HTML pages: the dashboard's shell, the sign-in form and folder listings.
 *
 * Each page has its style and script inline, and its content security policy allows no others. Those two assets are
 * read from the build once per process.
 */
import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { MAY_NOT_WAKE } from '../base/availability-words.js';
import { listed } from '../base/text.js';
import { formatSize } from '../base/values/units.js';
import { escapeMarkup } from '../base/xml.js';
import {
  type Bearer,
  IS_UP,
  isStubFolder,
  type Listed,
  MissingMachines,
  openStore,
  type ReadBackend,
} from '../client/index.js';
import { Exchange } from './http/exchange.js';
import { entriesIn } from './http/folder-entries.js';
import { HttpError } from './http/http-error.js';

/** The most entries on a folder's page. WebDAV lists all. */
const MAX_LISTED = 10_000;
/** How often the page of a file asks again after its machines were woken by hand. */
const RETRY_SECONDS = 3;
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

function answerPage(exchange: Exchange, status: number, title: string, html: string): void {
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

/** Ends a read that has begun to wake machines. */
export class WakingBegun extends Error {}

/**
 * Runs `serve`, which answers with a file. If that wakes machines and a person has opened the address in a browser,
 * they get a page that says so instead. The page asks again with `?wait`, and stays in view while that request is held.
 * If the file lacks machines that are not woken, a user gets a page with a button to wake them.
 */
export async function withWakingPage(
  exchange: Exchange,
  { session, token }: Bearer,
  serve: (onWaking: (notice: string) => void) => Promise<void>,
): Promise<void> {
  const { query, response } = exchange;
  // Over plain HTTP a browser names no destination, but marks its navigations with the other header.
  const destination =
    exchange.header('sec-fetch-dest') ??
    (exchange.header('upgrade-insecure-requests') && 'document');
  const takesPage = (): boolean =>
    destination === 'document' && !query.has('wait') && !response.headersSent;
  try {
    await serve((notice) => {
      if (takesPage()) throw new WakingBegun(notice);
      session.warn(notice);
    });
  } catch (error) {
    if (error instanceof MissingMachines && takesPage() && !token?.share) {
      answerMachinesOff(exchange, error, !session.isReadOnly);
      return;
    }
    if (!(error instanceof WakingBegun)) throw error;
    const again = `?${new URLSearchParams([...query, ['wait', '']]).toString()}`;
    // A guest is told neither the owner's path nor the machines' names.
    const notice = token?.share
      ? 'The machines that hold this file are being switched on. That can take a few minutes.'
      : error.message;
    response.setHeader('refresh', `1; url=${again}`);
    answerPage(
      exchange,
      503,
      'Waking machines',
      `<p role="status">${escapeMarkup(notice)}</p><p class="muted">The file then opens or downloads by itself. Keep this page open until it does.</p>`,
    );
  }
}

/** With `?woken`, the page asks for the file again and again, so that it comes once the machines are up. */
function answerMachinesOff(exchange: Exchange, error: MissingMachines, mayWake: boolean): void {
  const { query, response, target } = exchange;
  const isWoken = query.has('woken');
  const again = new URLSearchParams(query);
  again.set('woken', '');
  const hidden = (name: string, value: string): string =>
    `<input type="hidden" name="${name}" value="${escapeMarkup(value)}">`;
  const parts = [`<p role="status">${escapeMarkup(error.message)}</p>`];
  if (isWoken) {
    response.setHeader('refresh', String(RETRY_SECONDS));
    parts.push(
      '<p class="muted">A wake-up has been sent. The file opens or downloads by itself once the machines are up, which can take a few minutes.</p>',
    );
  }
  parts.push(
    mayWake
      ? `<form method="post" action="/wake">${error.names.map((name) => hidden('name', name)).join('')}` +
          `${hidden('then', `${target}?${again.toString()}`)}<button class="primary">Wake them${isWoken ? ' again' : ''}</button></form>`
      : `<p class="muted">${MAY_NOT_WAKE}</p>`,
  );
  answerPage(exchange, 503, isWoken ? 'Waking machines' : 'Machines are off', parts.join(''));
}

/** Takes the form of `answerMachinesOff`: wakes the machines, and sends the browser back to the file. */
export async function serveWakeForm(exchange: Exchange, { session }: Bearer): Promise<void> {
  if (exchange.method !== 'POST')
    throw new HttpError(405, 'This takes only a form.', { headers: { allow: 'POST' } });
  const fields = new URLSearchParams(await exchange.text());
  const names = fields.getAll('name');
  const location = fields.get('then') ?? '';
  if (names.length === 0 || !/^\/dav\/[!-~]+$/.test(location))
    throw new HttpError(400, 'The form must name machines, and the address of a file.');
  const { woken, skipped } = await openStore(session).wake({ names, signal: exchange.signal });
  if (woken.length > 0 || skipped.some(({ reason }) => reason === IS_UP)) {
    exchange.answer(303, { location });
    return;
  }
  const reasons = listed(
    skipped.map(({ name, reason }) => `${name} (${reason})`),
    3,
  );
  answerPage(
    exchange,
    503,
    'Machines are off',
    `<p role="alert">${escapeMarkup(`Cannot wake ${reasons}.`)}</p><p class="muted">Ask someone in the lab to switch them on.</p>`,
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
