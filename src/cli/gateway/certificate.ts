/** A gateway's TLS certificate: the admin's own, or a self-signed one. */
import { X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { isIP } from 'node:net';
import { hostname, networkInterfaces } from 'node:os';
import { join } from 'node:path';
import { createSecureContext } from 'node:tls';
import { LanStoreError, messageOf } from '../../base/errors.js';
import { isEveryAddress } from '../../base/values/listen-address.js';
import { DAY_MS } from '../../base/values/units.js';
import { localFailure } from '../../client/files/local/failures.js';
import type { Tls } from '../../gateway/http/listener.js';
import { writeDurably } from '../../persist/durable-file.js';

/** Apple's systems refuse a certificate with a longer lifetime. */
const LIFETIME_MS = 820 * DAY_MS;
const RENEW_BEFORE_MS = 30 * DAY_MS;

export interface TlsPaths {
  cert?: string | undefined;
  key?: string | undefined;
}

/** Reads and checks the admin's certificate and key. One file may hold both. */
export function readTls({ cert = '', key = cert }: TlsPaths): Tls {
  const read = (path: string): string => {
    try {
      return readFileSync(path, 'utf8');
    } catch (error) {
      throw localFailure('read', path, error);
    }
  };
  const tls = { cert: read(cert), key: read(key) };
  try {
    createSecureContext(tls);
  } catch (error) {
    throw new LanStoreError(
      'invalid-argument',
      `${cert} and ${key} are not a certificate and its key in PEM: ${messageOf(error)}`,
    );
  }
  return tls;
}

/**
 * Loads the self-signed certificate in `folder`, or creates it. Clients have been told to trust it,
 * so it is replaced only when it nears its end or lacks the listening address.
 */
export async function selfSignedTls(
  folder: string,
  host: string,
  clusterId: string,
): Promise<Tls & { path: string; fingerprint: string }> {
  const path = join(folder, 'gateway.crt');
  const keyPath = join(folder, 'gateway.key');
  const covers = (made: X509Certificate): boolean =>
    isEveryAddress(host) || (isIP(host) ? made.checkIP(host) : made.checkHost(host)) !== undefined;
  const load = (): Tls & { path: string; fingerprint: string } => {
    const tls = readTls({ cert: path, key: keyPath });
    const made = new X509Certificate(tls.cert);
    if (!covers(made) || Date.parse(made.validTo) - Date.now() < RENEW_BEFORE_MS)
      throw new Error('It needs renewing.');
    return { ...tls, path, fingerprint: made.fingerprint256 };
  };
  try {
    return load();
  } catch {
    // A missing or outdated certificate is replaced below.
  }
  const addresses = Object.values(networkInterfaces()).flatMap((infos = []) =>
    infos.map(({ address }) => address),
  );
  const names = [
    ...new Set([hostname(), 'localhost', ...addresses, ...(isEveryAddress(host) ? [] : [host])]),
  ];
  const { generate } = await import('selfsigned');
  const made = await generate(
    [
      { name: 'commonName', value: hostname().slice(0, 64) },
      { name: 'organizationName', value: `LanStore ${clusterId}` },
    ],
    {
      keyType: 'ec',
      algorithm: 'sha256',
      notBeforeDate: new Date(Date.now() - DAY_MS),
      notAfterDate: new Date(Date.now() + LIFETIME_MS),
      extensions: [
        { name: 'basicConstraints', cA: false },
        { name: 'extKeyUsage', serverAuth: true },
        {
          name: 'subjectAltName',
          altNames: names.map((name) =>
            isIP(name) ? { type: 7, ip: name } : { type: 2, value: name },
          ),
        },
      ],
    },
  );
  await writeDurably(keyPath, [Buffer.from(made.private)]);
  await writeDurably(path, [Buffer.from(`${made.cert}\n`)]);
  return load();
}
