/** Makes portals: `expose` serves a local path from this process, and `attach` has the leader serve a WebDAV server. */
import { realpathSync } from 'node:fs';
import { sep } from 'node:path';
import { sleep } from '../../base/clock.js';
import { decode, encode } from '../../base/codec.js';
import { hasCode, LanStoreError, present } from '../../base/errors.js';
import { MAX_PATH_BYTES } from '../../base/limits.js';
import { normalizePath } from '../../base/paths.js';
import { MAX_ADDRESSES } from '../../mcast/address-book.js';
import { NO_BYTES } from '../../mcast/channel/channel.js';
import type { RpcRequest, OutgoingPayload } from '../../mcast/connection.js';
import { Endpoint } from '../../mcast/endpoint.js';
import { calls } from '../../protocol/calls.js';
import { checkAdmin } from '../../security/access.js';
import { identityFrom, KEY_BYTES } from '../../security/keys.js';
import type { Backend } from '../backend/backend.js';
import { lookUp } from '../read/listing.js';
import { localFailure } from '../files/local/failures.js';
import type { Abortable } from '../cluster/session.js';
import { LocalExport } from './local-export.js';
import { ExportServer } from './export-server.js';

export interface ExposeOptions extends Abortable {
  /** If true, nobody can change the exposed files through the store. */
  readOnly?: boolean | undefined;
  /** This is called once others can use the path. */
  onReady?: ((path: string) => void) | undefined;
}

/** The owner tells the leader its address this often, which also shows that it is still there. */
const ANNOUNCE_MS = 2000;

/**
 * Serves a local file or folder at a path of the store, until the signal aborts. `home` holds this device's keys, and
 * is never served.
 */
export function expose(
  backend: Backend,
  local: string,
  typed: string,
  home: string | undefined,
  { signal: outer, readOnly = false, onReady }: ExposeOptions,
): Promise<never> {
  const { session } = backend;
  const { clock, random, trust, link } = session;
  return session.within(outer, async (signal) => {
    const path = normalizePath(typed);
    const top = realPathOf(local);
    const keys = home === undefined ? undefined : realPathOf(home);
    if (keys !== undefined && (top + sep).startsWith(keys + sep))
      throw new LanStoreError(
        'invalid-argument',
        `${local} holds this device's keys, and cannot be exposed.`,
      );
    const exported = new LocalExport(top, keys, readOnly);
    await backend.publish(
      { kind: 'openPortal', path, file: (await exported.stat('/')).type === 'file' },
      signal,
    );
    const { id } = (await lookUp(session, { path }, signal)).entry;

    let skewMs = 0;
    const exportServer = new ExportServer({
      clock,
      trust,
      signal,
      nowMs: () => clock.wallMs() + skewMs,
    });
    // The endpoint gets a key of its own, since one device may expose several paths from several processes.
    const credentials = { trust, keyPair: identityFrom(random.bytes(KEY_BYTES)).channel };
    const endpoint = new Endpoint({
      clock,
      random,
      credentials,
      network: await present(session.openNetwork)(),
    });
    async function onRequest({
      method,
      head,
      body,
      connection: { peer },
      signal: calling,
    }: RpcRequest): Promise<OutgoingPayload> {
      const request =
        method === calls.runErrand.method && peer.enrolment
          ? decode(calls.runErrand.request, head)
          : undefined;
      if (!request?.portal.equals(id))
        throw new LanStoreError('denied', 'Nothing of that is exposed here.');
      const answer = await exportServer.run(exported, request, {
        key: peer.key,
        body,
        signal: calling,
      });
      return { head: encode(calls.runErrand.response, answer), body: answer.body ?? NO_BYTES };
    }
    endpoint.serve({ onRequest, onTell: () => undefined }, () => undefined);

    try {
      for (let isReady = false, hasWarned = false, isFirst = true; ; isFirst = false) {
        if (!isFirst) await sleep(clock, ANNOUNCE_MS, signal);
        try {
          const contact = {
            key: endpoint.key,
            addresses: endpoint.network.addresses().slice(0, MAX_ADDRESSES),
          };
          skewMs =
            (await link.askLeader('announcePortal', { id, contact }, signal)).timeMs -
            clock.wallMs();
          if (!isReady) onReady?.(path);
          isReady = true;
          hasWarned = false;
        } catch (error) {
          if (hasCode(error, 'not-found'))
            throw new LanStoreError('not-found', `${path} is no longer exposed. ${error.message}`);
          if (!hasCode(error, 'unreachable', 'unavailable', 'denied')) throw error;
          if (!hasWarned) session.warn(`${error.message} ${path} is offline until that ends.`);
          hasWarned = true;
        }
      }
    } finally {
      const withdraw = (timed: AbortSignal): Promise<unknown> =>
        link.askLeader('announcePortal', { id }, timed);
      await session.within(undefined, withdraw, ANNOUNCE_MS / 4).catch(() => undefined);
      await endpoint.close();
    }
  });
}

/**
 * Attaches a WebDAV server. It is tried from this machine first, so that a wrong address or password attaches nothing.
 */
export async function attach(
  backend: Backend,
  url: string,
  typed: string,
  signal: AbortSignal,
): Promise<void> {
  const parsed = URL.canParse(url) ? new URL(url) : undefined;
  if (
    !parsed ||
    !/^https?:$/.test(parsed.protocol) ||
    parsed.search ||
    parsed.hash ||
    Buffer.byteLength(parsed.href) > MAX_PATH_BYTES
  )
    throw new LanStoreError(
      'invalid-argument',
      'Write the address like https://USER:PASSWORD@dav.example.org/files, with no query.',
    );
  const { user } = await backend.session.link.lookup('describeUser', {}, signal);
  checkAdmin({ ...user, isDisabled: user.disabled });
  const { DavExport } = await import('./dav-export.js');
  const { type } = await new DavExport(parsed.href).stat('/', signal).catch((error: unknown) => {
    throw hasCode(error, 'not-found')
      ? new LanStoreError('not-found', `${parsed.host} has nothing at ${parsed.pathname}.`)
      : error;
  });
  await backend.publish(
    { kind: 'openPortal', path: normalizePath(typed), url: parsed.href, file: type === 'file' },
    signal,
  );
}

function realPathOf(local: string): string {
  try {
    return realpathSync(local);
  } catch (error) {
    throw localFailure('read', local, error);
  }
}
