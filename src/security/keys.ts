/** The keys of nodes, devices and the cluster. Each is derived from a seed, under a purpose of its own. */
import { derive } from '../base/hash.js';
import { sodium } from './sodium.js';

export const KEY_BYTES = 32;
export const SIGNATURE_BYTES = 64;

export interface KeyPair {
  publicKey: Buffer;
  secretKey: Buffer;
}

/** The keys of one node or device, all from one seed. Others know it by `channel.publicKey`. */
export interface Identity {
  /** X25519, for handshakes. */
  channel: KeyPair;
  /** Ed25519, for receipts and tickets. */
  signing: KeyPair;
}

/** What every node and client of a cluster knows, and an invite tells. */
export interface ClusterKeys {
  /** Verifies certificates. It is the authority at the time of the invite, and the trust list may name a newer one. */
  authority: Buffer;
  /** A shared key that marks hellos and handshakes as this cluster's. It grants nothing. */
  discovery: Buffer;
}

export function channelKeyPair(secretKey: Buffer): KeyPair {
  const publicKey = Buffer.alloc(KEY_BYTES);
  sodium().crypto_scalarmult_base(publicKey, secretKey);
  return { publicKey, secretKey };
}

function signingKeyPair(seed: Buffer): KeyPair {
  const pair = { publicKey: Buffer.alloc(KEY_BYTES), secretKey: Buffer.alloc(2 * KEY_BYTES) };
  sodium().crypto_sign_seed_keypair(pair.publicKey, pair.secretKey, seed);
  return pair;
}

export function identityFrom(seed: Buffer): Identity {
  return {
    channel: channelKeyPair(derive('channel key', seed)),
    signing: signingKeyPair(derive('signing key', seed)),
  };
}

/** The pair that signs certificates. Only members have the cluster's seeds. */
export function authorityFrom(clusterSeed: Buffer): KeyPair {
  return signingKeyPair(derive('authority key', clusterSeed));
}

/** A public discovery key. Nodes that take Kerberos logins also answer under it, since those users have no invite. */
export function kerberosDiscoveryKey(): Buffer {
  return derive('kerberos door');
}

/** Derives the keys from the seed that the cluster was created with. */
export function clusterKeysFrom(clusterSeed: Buffer): ClusterKeys {
  return {
    authority: authorityFrom(clusterSeed).publicKey,
    discovery: derive('discovery key', clusterSeed),
  };
}

/** A short public name for a cluster. */
export function clusterIdOf({ discovery }: Pick<ClusterKeys, 'discovery'>): string {
  return derive('cluster id', discovery).toString('hex', 0, 8);
}

export function sign(purpose: string, message: Buffer, signer: KeyPair): Buffer {
  const signature = Buffer.alloc(SIGNATURE_BYTES);
  sodium().crypto_sign_detached(signature, derive(purpose, message), signer.secretKey);
  return signature;
}

export function verify(purpose: string, message: Buffer, signature: Buffer, key: Buffer): boolean {
  return (
    signature.length === SIGNATURE_BYTES &&
    sodium().crypto_sign_verify_detached(signature, derive(purpose, message), key)
  );
}
