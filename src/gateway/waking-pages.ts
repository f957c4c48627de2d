/** The pages that a browser gets instead of a file whose machines are off, and the form that wakes those machines. */
import { MAY_NOT_WAKE } from '../base/availability-words.js';
import { listed } from '../base/text.js';
import { escapeMarkup } from '../base/xml.js';
import { type Bearer, IS_UP, MissingMachines, openStore } from '../client/index.js';
import type { Exchange } from './http/exchange.js';
import { HttpError } from './http/http-error.js';
import { answerPage } from './pages.js';

/** How often the page of a file asks again after its machines were woken by hand. */
const RETRY_SECONDS = 3;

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
