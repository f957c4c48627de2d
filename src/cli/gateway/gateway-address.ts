/** Chooses the gateway that a share link names. */
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { LanStoreError } from '../../base/errors.js';
import { GATEWAY_PORT } from '../../base/values/listen-address.js';
import { gatewaysOf, isOpenToOthers } from '../../client/cluster/gateway-urls.js';
import { defaultHome } from '../../client/cluster/profile.js';
import type { Abortable } from '../../client/cluster/session.js';
import type { LanStore } from '../../client/store.js';
import { field, RecordFile } from '../../persist/record-file.js';
import { printWarning } from '../output/output.js';

/** `gateway.json`, which is in a user's LanStore home while their own gateway runs. */
const gatewayFile = new RecordFile<{ url: string; pid: string }>(
  1,
  field.object({ url: field.text, pid: field.text }),
);

/** Records the running gateway for `share`. Returns the function that removes the record. */
export async function recordOwnGateway(home: string, url: string): Promise<() => void> {
  const path = join(home, 'gateway.json');
  await gatewayFile.write(path, { url, pid: String(process.pid) });
  return () => rmSync(path, { force: true });
}

export function checkGatewayUrl(typed: string): string {
  if (/^https?:\/\/[^/\s]+\/?$/.test(typed.trim())) return typed.trim().replace(/\/$/, '');
  throw new LanStoreError('invalid-argument', 'Write it like https://pc-01.example.org:8420.');
}

/**
 * Prefers a gateway that other machines can reach, and among those a node's to the user's own.
 * Warns if there is none.
 */
export async function bestGateway(store: LanStore, stop: Abortable): Promise<string> {
  const own = await gatewayFile.read(join(defaultHome(), 'gateway.json')).catch(() => undefined);
  const { nodes } = await store.status(stop);
  const ofNodes = gatewaysOf(nodes);
  const all = [...(own && isRunning(Number(own.pid)) ? [own.url] : []), ...ofNodes];
  const best = [...ofNodes, ...all].find(isOpenToOthers);
  if (best === undefined)
    printWarning(
      all.length > 0
        ? 'This link names a gateway on loopback. For others to open it, start a node with "serve --http 0.0.0.0:8420".'
        : 'No gateway is running. The link works once you run "lanstore web", or on any gateway in place of this one.',
    );
  return best ?? all[0] ?? `http://127.0.0.1:${GATEWAY_PORT}`;
}

function isRunning(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch {
    return false;
  }
}
