/**
 * The gateway that `web` and `demo` run for their own user. It keeps one valid sign-in link: a link
 * that is signed out is replaced, and the last link's token is revoked at the end if the cluster
 * answers.
 */
import { once } from 'node:events';
import { hasCode, messageOf } from '../../base/errors.js';
import type { ListenAddress } from '../../base/values/listen-address.js';
import { DAY_MS } from '../../base/values/units.js';
import { ownAddress, urlAt } from '../../client/cluster/gateway-urls.js';
import { type Connected, connectParts } from '../../client/connect.js';
import type { GatewayOwner } from '../../gateway/auth/token-sessions.js';
import { startGateway } from '../../gateway/gateway.js';
import type { Tls } from '../../gateway/http/listener.js';
import { clusterIdOf } from '../../security/keys.js';
import { newToken } from '../../security/token.js';
import { interruption } from '../interrupt.js';
import { type OutputFlags, print, printError, printNote, printWarning } from '../output/output.js';
import { recordOwnGateway } from './gateway-address.js';
import { tlsFor } from './start-gateway.js';

const SIGN_IN_TTL_MS = 30 * DAY_MS;
const REVOKE_TIMEOUT_MS = 2000;

export interface OwnGateway {
  url: string;
  /**
   * The link that signs a browser in. It is valid until that browser signs out, or the gateway
   * closes.
   */
  link: string;
  close(): Promise<void>;
}

export async function web(
  flags: OutputFlags & { listen: ListenAddress; tlsCert?: string; tlsKey?: string },
): Promise<void> {
  const { signal } = interruption;
  const connected = await connectParts({ onWarning: printWarning, cache: false });
  const { store, locator, home } = connected;
  let gateway: OwnGateway | undefined;
  try {
    const tls = await tlsFor(flags.listen, flags, home, clusterIdOf(locator.cluster), printNote);
    gateway = await startOwnGateway(connected, flags.listen, tls, signal);
    await print(gateway.link);
    if (!flags.quiet)
      printNote(
        `That opens the dashboard. WebDAV is at ${gateway.url}/dav/, with a password from "lanstore token". Ctrl-C ends it.`,
      );
    if (!signal.aborted) await once(signal, 'abort');
  } finally {
    await gateway?.close();
    await store.close();
  }
}

export async function startOwnGateway(
  { session, store, locator, home }: Connected,
  at: ListenAddress,
  tls: Tls | undefined,
  signal: AbortSignal,
): Promise<OwnGateway> {
  const cleanUps: (() => unknown)[] = [];
  const close = async (): Promise<void> => {
    for (const cleanUp of cleanUps.reverse()) await cleanUp();
  };
  try {
    const owner: GatewayOwner = { secret: newToken(session.random), session };
    const listener = await startGateway({
      at,
      tls,
      owner,
      locator: () => Promise.resolve(locator),
      onError: (error) => printError(messageOf(error)),
    });
    cleanUps.push(() => listener.close());
    const url = urlAt(listener.url, ownAddress());
    cleanUps.push(await recordOwnGateway(home, url));
    let token: string | undefined;
    cleanUps.push(
      () =>
        token &&
        store.access
          .revokeToken(token, { signal: AbortSignal.timeout(REVOKE_TIMEOUT_MS) })
          .catch(() => undefined),
    );
    const newLink = async (): Promise<string> => {
      // Without a leader no token can be made, and that is when the dashboard is needed most. The
      // link then carries the owner's secret, which only this gateway accepts.
      token = await store.access
        .createToken({ ttlMs: SIGN_IN_TTL_MS, name: 'lanstore web', signal })
        .catch((error: unknown) => {
          if (!hasCode(error, 'unavailable')) throw error;
          printWarning(error.message);
          return undefined;
        });
      return `${url}/login?token=${token ?? owner.secret}`;
    };
    owner.onSignOut = (ended) => {
      if (ended !== (token ?? owner.secret)) return;
      owner.secret = newToken(session.random);
      newLink().then(
        (link) => printNote(`You have signed out. To sign in again, open ${link}`),
        (error: unknown) => signal.aborted || printError(messageOf(error)),
      );
    };
    return { url, link: await newLink(), close };
  } catch (error) {
    await close();
    throw error;
  }
}
