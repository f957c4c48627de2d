/**
 * The files in a node's `--data` folder, and the keys in its `node.json`. `DataFolder` holds only their paths. Its
 * checks keep a new node from starting on another's files, and an enrolled one from starting without its log.
 */
import { existsSync } from 'node:fs';
import { readFile, rm } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { LanStoreError } from '../../base/errors.js';
import { decodeText } from '../../base/text.js';
import { clusterKeysField } from '../../client/cluster/profile.js';
import { field, RecordFile } from '../../persist/record-file.js';
import { type Certificate, readCertificate } from '../../security/credentials.js';
import { type ClusterKeys, identityFrom, KEY_BYTES } from '../../security/keys.js';

export interface NodeKeys {
  seed: Buffer;
  cluster: ClusterKeys;
  /** Missing while the node is still joining. */
  certificate?: Buffer | undefined;
  /** Certificates from the cluster's earlier authorities, for a storage-only node, which cannot make them itself. */
  formerCertificates?: Buffer[] | undefined;
}

const KEYS_REMEDY =
  'Put back a copy of that file, or join this machine again with a new data folder.';

const keysFile = new RecordFile<NodeKeys>(
  1,
  field.object({
    seed: field.bytes(KEY_BYTES),
    cluster: clusterKeysField,
    certificate: field.optional(field.bytes()),
    formerCertificates: field.optional(field.list(field.bytes())),
  }),
  { hasChecksum: true, remedy: KEYS_REMEDY },
);

export class DataFolder {
  readonly path: string;
  readonly log: string;
  readonly catalog: string;
  readonly shards: string;
  /** An invite in this file serves as `--join` does. The file is removed once the node is enrolled. */
  readonly invite: string;
  readonly keys: string;

  constructor(path: string) {
    this.path = resolve(path);
    this.log = join(this.path, 'log.db');
    this.catalog = join(this.path, 'catalog.db');
    this.shards = join(this.path, 'shards');
    this.invite = join(this.path, 'invite');
    this.keys = join(this.path, 'node.json');
  }

  readKeys(): Promise<NodeKeys | undefined> {
    return keysFile.read(this.keys);
  }

  /** Throws unless the folder holds a node that has finished joining. `remedy` ends the error's message. */
  async readEnrolledKeys(remedy: string): Promise<NodeKeys> {
    const keys = await this.readKeys();
    if (keys?.certificate) return keys;
    throw new LanStoreError('not-found', `${this.path} holds no node. ${remedy}`);
  }

  writeKeys(keys: NodeKeys): Promise<void> {
    return keysFile.write(this.keys, keys);
  }

  async readInvite(): Promise<string | undefined> {
    return existsSync(this.invite) ? decodeText(await readFile(this.invite)) : undefined;
  }

  /** Throws if the folder holds a node's files, since a new node must not build on what another one left. */
  checkUnused(): void {
    if (![this.keys, this.log, this.catalog, this.shards].some((path) => existsSync(path))) return;
    throw new LanStoreError(
      'exists',
      existsSync(this.keys)
        ? `${this.path} holds a node already. Run it with "lanstore serve --data ${this.path}", or choose another folder.`
        : `${this.path} holds a node's data without its node.json. Put that file back, or choose another folder.`,
    );
  }

  /** Removes what a failed `init` has written. Call it only if `checkUnused` has passed. */
  async undoCreation(): Promise<void> {
    for (const path of [this.keys, `${this.log}-wal`, this.log]) await rm(path, { force: true });
  }

  /** Throws if the log is missing, since a voter that has lost its promises must not vote as if it had them. */
  checkLogExists(): void {
    if (existsSync(this.log) || existsSync(`${this.log}.next`)) return;
    throw new LanStoreError(
      'corrupt',
      `${this.log} is missing. Put it back. If it is gone for good, make an empty file of that name, and the node mends it from its catalog and the other members. Or join this machine again with a new data folder.`,
    );
  }
}

export function certificateOf({ seed, cluster, certificate }: NodeKeys): Certificate {
  const certified =
    certificate && readCertificate(certificate, identityFrom(seed).channel.publicKey);
  if (certified?.authority.equals(cluster.authority)) return certified;
  throw new LanStoreError(
    'corrupt',
    `The node's certificate does not match its key: node.json is damaged. ${KEYS_REMEDY}`,
  );
}
