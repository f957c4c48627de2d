/**
 * One HTTP request and its response, with the account that all their memory is charged to.
 *
 * The listener makes an `Exchange` for each request. It ends when the response closes, the request fails or the budget
 * evicts it. Ending aborts its signal and returns all its memory.
 */
import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from 'node:http';
import { abortable, Scope, throwIfAborted } from '../../base/abort.js';
import { sleep, systemClock } from '../../base/clock.js';
import { deferred, unwatched } from '../../base/deferred.js';
import { KIB, MIB } from '../../base/limits.js';
import { normalizePath } from '../../base/paths.js';
import { decodeText } from '../../base/text.js';
import { childrenOf, DAV, parseXml, type XmlElement } from '../../base/xml.js';
import {
  gatewayBusy,
  type MemoryAccount,
  type MemoryBudget,
  type Tenant,
} from '../memory/memory-budget.js';
import { ITEM_BYTES, REQUEST_BYTES } from '../memory/memory-costs.js';
import { HttpError, toHttpError } from './http-error.js';
import type { ServedDates } from './served-dates.js';

/** The limit for a body that is parsed: XML, JSON or a form. */
const MAX_BODY_BYTES = MIB;
/**
 * The most XML elements and attributes, or JSON objects and lists, in a body. Once parsed, each takes hundreds of times
 * the bytes that it came in.
 */
const MAX_BODY_ITEMS = 20_000;
/** Bytes of memory for each byte of a body: it is held as received, joined, decoded and parsed. */
const BODY_COST_PER_BYTE = 8;
/** Bytes of memory for each character of an answer: it is held as a string, and encoded for the socket. */
const ANSWER_COST_PER_CHARACTER = 4;
/** A shorter answer is covered by `REQUEST_BYTES`. */
const MIN_CHARGED_CHARACTERS = 8 * KIB;
/**
 * This much of a refused body is still read, for clients that look at the answer only once they have sent everything.
 */
const MAX_DISCARDED_BYTES = 32 * MIB;
/**
 * How long a refused client has to read its answer. Closing a socket with unread bytes may discard what was sent on it.
 */
const LINGER_MS = 5000;
const RETRY_SECONDS = '5';
export const XML_TYPE = 'application/xml; charset=utf-8';
export const XML_HEAD = '<?xml version="1.0" encoding="utf-8"?>\n';

export class Exchange {
  readonly method: string;
  /** The URL's path as it was sent, still escaped. */
  readonly target: string;
  readonly query: URLSearchParams;
  readonly account: MemoryAccount;
  readonly #scope = new Scope();
  /** Aborts when the client has gone, has its answer, or has been refused. */
  readonly signal = this.#scope.signal;
  #body: AsyncIterator<Buffer, undefined> | undefined;
  #isAdmitted = false;

  constructor(
    readonly request: IncomingMessage,
    readonly response: ServerResponse,
    budget: MemoryBudget,
    readonly dates: ServedDates,
  ) {
    const url = request.url ?? '/';
    const at = `${url}?`.indexOf('?');
    const byAddress = `address ${request.socket.remoteAddress ?? ''}`;
    this.method = request.method ?? '';
    this.target = url.slice(0, at);
    this.query = new URLSearchParams(url.slice(at));
    this.account = budget.open({ user: byAddress, token: byAddress }, () =>
      this.fail(toHttpError(gatewayBusy())),
    );
    response.on('close', () => this.end());
    response
      .setHeader('x-content-type-options', 'nosniff')
      .setHeader('referrer-policy', 'same-origin')
      .setHeader('cross-origin-resource-policy', 'same-origin');
  }

  header(name: string): string | undefined {
    return this.request.headers[name]?.toString();
  }

  /**
   * Reserves the request's base cost, for `tenant` or else the client's address. Fails with `busy` if there is no room.
   */
  admit(tenant?: Tenant): void {
    if (tenant) this.account.moveTo(tenant);
    if (!this.#isAdmitted) this.account.reserve(REQUEST_BYTES);
    this.#isAdmitted = true;
  }

  get isReading(): boolean {
    return this.method === 'GET' || this.method === 'HEAD';
  }

  checkReading(): void {
    if (!this.isReading)
      throw new HttpError(405, 'This address can only be read. WebDAV is at /dav/.', {
        headers: { allow: 'GET, HEAD' },
      });
  }

  /**
   * Reads the next block of the body. 100 Continue is sent only at the first read, so a client that waits for it
   * uploads nothing if it is refused earlier.
   */
  read(): Promise<Buffer | undefined> {
    throwIfAborted(this.signal);
    if (!this.#body && this.header('expect')?.toLowerCase() === '100-continue')
      this.response.writeContinue();
    return unwatched(this.account.waitFor(abortable(this.#nextBlock(), this.signal)));
  }

  async text(): Promise<string> {
    const tooLong = (): HttpError =>
      new HttpError(413, `The body is longer than ${MAX_BODY_BYTES} bytes.`);
    if (Number(this.header('content-length')) > MAX_BODY_BYTES) throw tooLong();
    this.admit();
    const parts: Buffer[] = [];
    let bytes = 0;
    for (let part; (part = await this.read());) {
      if ((bytes += part.length) > MAX_BODY_BYTES) throw tooLong();
      this.account.reserve(ITEM_BYTES + BODY_COST_PER_BYTE * part.length);
      parts.push(part);
    }
    return decodeText(Buffer.concat(parts));
  }

  /** Parses the body, whose top element must be WebDAV's element `name`. Returns undefined if the body is empty. */
  async xml(name: string): Promise<XmlElement | undefined> {
    const text = await this.text();
    this.#reserveItems(countOf(text, /<[^/]|=\s*["']/g), 'elements and attributes');
    const top = text.trim() === '' ? undefined : parseXml(text);
    if (top && (top.space !== DAV || top.name !== name))
      throw new HttpError(400, `The body must be a ${name} element.`);
    // A namespace is declared once, but is written out again for each name in it when properties are stored or echoed.
    const spelledOut = top ? namespaceLengthOf(top) : 0;
    if (spelledOut > MAX_BODY_BYTES)
      throw new HttpError(
        413,
        `With its namespaces written out, the body is longer than ${MAX_BODY_BYTES} bytes.`,
      );
    this.account.reserve(BODY_COST_PER_BYTE * spelledOut);
    return top;
  }

  async json(): Promise<unknown> {
    const text = await this.text();
    const withoutStrings = text.replace(/\\./g, '').replace(/"[^"]*"/g, '');
    this.#reserveItems(countOf(withoutStrings, /[[{]/g), 'objects and lists');
    try {
      return JSON.parse(text);
    } catch {
      throw new HttpError(400, 'The body is not JSON.');
    }
  }

  answer(status: number, headers: OutgoingHttpHeaders = {}, body = ''): void {
    if (body.length >= MIN_CHARGED_CHARACTERS) {
      this.admit();
      this.account.reserve(ANSWER_COST_PER_CHARACTER * body.length);
    }
    this.#writeHead(status, headers, body).end(body);
    // From here on the request counts as waiting for its client, until the response closes and with it the account.
    void this.account.waitFor(deferred().promise);
  }

  answerXml(status: number, xml: string, headers: OutgoingHttpHeaders = {}): void {
    this.answer(status, { ...headers, 'content-type': XML_TYPE }, XML_HEAD + xml);
  }

  /**
   * Writes a part of the answer. Resolves once the kernel has taken it, which gives backpressure. A string is charged
   * here, and the caller must account for a buffer.
   */
  async write(part: Buffer | string): Promise<void> {
    throwIfAborted(this.signal);
    const bytes = typeof part === 'string' ? ANSWER_COST_PER_CHARACTER * part.length : 0;
    if (bytes > 0) this.account.reserve(bytes);
    const written = deferred();
    // After a failure the socket closes, which aborts the signal.
    this.response.write(part, (error) => !error && written.resolve());
    await this.account.waitFor(abortable(written.promise, this.signal));
    this.account.release(bytes);
  }

  /**
   * Answers with an error. An answer that has begun is broken off instead, so that the client does not take a part for
   * the whole.
   */
  fail({ status, message, details: { headers, condition } }: HttpError): void {
    const { request, response } = this;
    this.end();
    if (response.headersSent) return void response.destroy();
    const body = condition
      ? `${XML_HEAD}<D:error xmlns:D="DAV:">${condition}</D:error>`
      : `${message}\n`;
    // A client may send a whole upload without credentials, and send it again after the challenge. Such a body is read
    // to its end, however long it is.
    const isChallenge =
      status === 401 &&
      this.header('authorization') === undefined &&
      this.header('cookie') === undefined;
    const maxBytes = isChallenge ? Infinity : MAX_DISCARDED_BYTES;
    const declaredBytes = this.header('transfer-encoding')
      ? Infinity
      : Number(this.header('content-length') ?? 0);
    const all = {
      'content-type': condition ? XML_TYPE : 'text/plain; charset=utf-8',
      ...((status === 503 || status === 429) && { 'retry-after': RETRY_SECONDS }),
      ...(!request.complete && declaredBytes > maxBytes && { connection: 'close' }),
      ...headers,
    };
    this.#writeHead(status, all, body).write(body);
    this.#discardBody(maxBytes).then(
      (isAll) => (isAll ? response.end() : response.destroy()),
      () => response.destroy(),
    );
  }

  /** Aborts the request's work, and returns its memory. */
  end(): void {
    this.#scope.end();
    this.account.close();
  }

  /** Reserves the memory that parsing a body of `count` items will take. */
  #reserveItems(count: number, kinds: string): void {
    if (count > MAX_BODY_ITEMS)
      throw new HttpError(413, `The body has more than ${MAX_BODY_ITEMS} ${kinds}.`);
    this.account.reserve(count * ITEM_BYTES);
  }

  #writeHead(status: number, headers: OutgoingHttpHeaders, body: string): ServerResponse {
    const length =
      status === 204 || status === 304 ? {} : { 'content-length': Buffer.byteLength(body) };
    return this.response.writeHead(status, { 'cache-control': 'no-store', ...headers, ...length });
  }

  async #nextBlock(): Promise<Buffer | undefined> {
    this.#body ??= this.request.iterator({ destroyOnReturn: false }) as AsyncIterator<
      Buffer,
      undefined
    >;
    return (await this.#body.next()).value;
  }

  /** Reads and drops the rest of the body. Returns false if it exceeds `maxBytes`, or if the client falls silent. */
  async #discardBody(maxBytes: number): Promise<boolean> {
    const open = new Scope();
    this.response.on('close', () => open.end());
    for (let bytes = 0; bytes <= maxBytes;) {
      const silence = new Scope(open.signal);
      const block = await Promise.race([
        this.#nextBlock(),
        sleep(systemClock, LINGER_MS, silence.signal).then(() => 'silent' as const),
      ]).finally(() => silence.end());
      if (!Buffer.isBuffer(block)) return block === undefined;
      bytes += block.length;
    }
    await sleep(systemClock, LINGER_MS, open.signal);
    return false;
  }
}

function countOf(text: string, pattern: RegExp): number {
  let count = 0;
  while (pattern.test(text)) count++;
  return count;
}

function namespaceLengthOf(element: XmlElement): number {
  const own = [element, ...element.attributes].reduce((sum, { space }) => sum + space.length, 0);
  return childrenOf(element).reduce((sum, child) => sum + namespaceLengthOf(child), own);
}

/** Decodes the part of a URL that names a path in the store. */
export function decodePath(encoded: string): string {
  const names = encoded.split('/').map((name) => {
    // Node reads UTF-8 that a client has not escaped as Latin-1, so those bytes are escaped first.
    try {
      return decodeURIComponent(
        name.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16)}`),
      );
    } catch {
      throw new HttpError(400, 'The path is not UTF-8, or has a stray %.');
    }
  });
  if (encoded.includes('#') || names.some((name) => name.includes('/') || name === '..'))
    throw new HttpError(400, 'The path has a "..", a fragment or an escaped slash.');
  return normalizePath(`/${names.join('/')}`);
}
