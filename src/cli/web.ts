import { once } from 'node:events';
import { hasCode, messageOf } from '../base/errors.js';
import type { ListenAddress } from '../base/listen-address.js';
import { DAY_MS } from '../base/units.js';
import { connectParts } from '../client/connect.js';
import { startGateway } from '../gateway/gateway.js';
import { clusterIdOf } from '../security/keys.js';
import type { Reporting } from './arguments.js';
import { noteOwnGateway, reachableUrl } from './gateway-address.js';
import { interruption } from './interrupt.js';
import { print, printError, printNote, printWarning } from './output.js';
import { tlsFor } from './start-gateway.js';

const SIGN_IN_MS = 30 * DAY_MS;
const FAREWELL_MS = 2000;

/** The link's token ends with the command. */
export async function web(
  flags: Reporting & { listen: ListenAddress; tlsCert?: string; tlsKey?: string },
): Promise<void> {
  const { signal } = interruption;
  const { store, doorstep, home } = await connectParts({ onWarning: printWarning, cache: false });
  const cleanUps: (() => unknown)[] = [() => store.close()];
  try {
    const tls = await tlsFor(flags.listen, flags, home, clusterIdOf(doorstep.cluster), printNote);
    const listener = await startGateway({
      at: flags.listen,
      tls,
      doorstep: () => Promise.resolve(doorstep),
      onTrouble: (error) => printError(messageOf(error)),
    });
    cleanUps.push(() => listener.close());
    const url = reachableUrl(listener.url);
    cleanUps.push(await noteOwnGateway(home, url));
    const token = await store.access
      .createToken({ ttlMs: SIGN_IN_MS, name: 'lanstore web', signal })
      .catch((error: unknown) => {
        // Tokens that there are still read without a leader.
        if (!hasCode(error, 'unavailable')) throw error;
        printWarning(`${error.message} Sign in with a token that you have.`);
      });
    if (token)
      cleanUps.push(() =>
        store.access
          .revokeToken(token, { signal: AbortSignal.timeout(FAREWELL_MS) })
          .catch(() => undefined),
      );
    await print(`${url}/login${token ? `?token=${token}` : ''}`);
    if (!flags.quiet)
      printNote(`WebDAV is at ${url}/dav/, with a password from "lanstore token". Ctrl-C ends it.`);
    if (!signal.aborted) await once(signal, 'abort');
  } finally {
    for (const cleanUp of cleanUps.reverse()) await cleanUp();
  }
}
