import { once } from 'node:events';
import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from 'node:http';
import { Scope, throwIfAborted } from '../base/abort.js';
import { MIB } from '../base/limits.js';
import { normalizePath } from '../base/paths.js';
import { decodeText } from '../base/text.js';
import { DAV, parseXml, type XmlElement } from '../base/xml.js';
import { HttpError } from './http-error.js';

const MAX_BODY_BYTES = MIB;
export const XML_HEAD = '<?xml version="1.0" encoding="utf-8"?>\n';

/** One request, and its answer. */
export class Exchange {
  readonly method: string;
  /** As it was sent, without the query. */
  readonly target: string;
  readonly query: URLSearchParams;
  /** Aborts when the client has gone or has its answer. */
  readonly signal: AbortSignal;

  constructor(
    readonly request: IncomingMessage,
    readonly response: ServerResponse,
  ) {
    const [scope, url] = [new Scope(), request.url ?? '/'];
    const at = `${url}?`.indexOf('?');
    [this.method, this.target, this.query, this.signal] = [
      request.method ?? '',
      url.slice(0, at),
      new URLSearchParams(url.slice(at)),
      scope.signal,
    ];
    response.on('close', () => scope.end());
    response
      .setHeader('x-content-type-options', 'nosniff')
      .setHeader('referrer-policy', 'same-origin')
      .setHeader('cross-origin-resource-policy', 'same-origin');
  }

  header(name: string): string | undefined {
    return this.request.headers[name]?.toString();
  }

  checkReading(): void {
    if (this.method !== 'GET' && this.method !== 'HEAD')
      throw new HttpError(405, 'This address can only be read. WebDAV is at /dav/.', {
        headers: { allow: 'GET, HEAD' },
      });
  }

  /** A client that asks first is told to go on only now, so that a refusal costs it no upload. */
  body(): AsyncIterable<Buffer> {
    if (this.header('expect')?.toLowerCase() === '100-continue') this.response.writeContinue();
    return this.request.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>;
  }

  async text(): Promise<string> {
    const [parts, tooLong] = [
      [] as Buffer[],
      new HttpError(413, `The body is longer than ${MAX_BODY_BYTES} bytes.`),
    ];
    if (Number(this.header('content-length')) > MAX_BODY_BYTES) throw tooLong;
    let bytes = 0;
    for await (const part of this.body()) {
      if ((bytes += part.length) > MAX_BODY_BYTES) throw tooLong;
      parts.push(part);
    }
    return decodeText(Buffer.concat(parts));
  }

  /** Undefined if the body is empty. Its top element must be this one of WebDAV's. */
  async xml(name: string): Promise<XmlElement | undefined> {
    const text = await this.text();
    const top = text.trim() === '' ? undefined : parseXml(text);
    if (top && (top.space !== DAV || top.name !== name))
      throw new HttpError(400, `The body must be a ${name} element.`);
    return top;
  }

  answer(status: number, headers: OutgoingHttpHeaders = {}, body = ''): void {
    const length =
      status === 204 || status === 304 ? {} : { 'content-length': Buffer.byteLength(body) };
    this.response
      .writeHead(status, { 'cache-control': 'no-store', ...headers, ...length })
      .end(body);
  }

  answerXml(status: number, xml: string, headers: OutgoingHttpHeaders = {}): void {
    this.answer(
      status,
      { ...headers, 'content-type': 'application/xml; charset=utf-8' },
      XML_HEAD + xml,
    );
  }

  /** Waits while the client is behind. */
  async write(part: Buffer | string): Promise<void> {
    throwIfAborted(this.signal);
    if (!this.response.write(part)) await once(this.response, 'drain', { signal: this.signal });
  }

  /** An answer that has begun is broken off, so that the client does not take a part for the whole. */
  fail({ status, message, more: { headers, condition } }: HttpError): void {
    if (this.response.headersSent) return void this.response.destroy();
    // Many clients read the answer only once they have sent everything.
    this.request.resume();
    if (condition)
      this.answerXml(status, `<D:error xmlns:D="DAV:">${condition}</D:error>`, headers);
    else
      this.answer(
        status,
        {
          'content-type': 'text/plain; charset=utf-8',
          ...(status === 503 && { 'retry-after': '5' }),
          ...headers,
        },
        `${message}\n`,
      );
  }
}

/** The path in the store that the rest of a URL names. */
export function decodePath(encoded: string): string {
  const names = encoded.split('/').map((name) => {
    // A client that has not escaped its UTF-8 comes through Node as Latin-1.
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
