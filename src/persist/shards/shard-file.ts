/**
 * A shard on disk is `shards/XX/PACK.INDEX`:
 *
 *     | "LSSH" | format | description | zeros up to byte 192 | the shard, as fec/layout.ts has it |
 */
import * as c from '../../base/codec.js';
import { LanStoreError } from '../../base/errors.js';
import { HASH_BYTES } from '../../base/hash.js';
import { PACK_ID_BYTES } from '../../base/ids.js';
import { MAX_LABEL_BYTES } from '../../base/limits.js';

export const SHARD_HEADER_BYTES = 192;
const MAGIC = Buffer.from('LSSH');
const FILE_NAME = /^([0-9a-f]{32})\.(\d{1,3})$/;

export interface ShardId {
  pack: Buffer;
  index: number;
}

const descriptionCodec = c.versioned(
  'A shard file',
  1,
  c.struct({
    pack: c.fixed(PACK_ID_BYTES),
    index: c.uint,
    packBytes: c.uint,
    code: c.struct({ codec: c.text(MAX_LABEL_BYTES), k: c.uint, m: c.uint }),
    root: c.fixed(HASH_BYTES),
  }),
);
/** All that is needed to check a shard and to decode its pack, with no catalog. */
export type ShardDescription = c.Infer<typeof descriptionCodec>;

export function encodeShardHeader(description: ShardDescription): Buffer {
  const header = Buffer.alloc(SHARD_HEADER_BYTES);
  header.set(c.encode(descriptionCodec, description), MAGIC.copy(header));
  return header;
}

export function decodeShardHeader(header: Buffer): ShardDescription {
  if (!header.subarray(0, MAGIC.length).equals(MAGIC)) {
    throw new LanStoreError('malformed', 'The shard file has lost its header.');
  }
  return c.decode(descriptionCodec, header.subarray(MAGIC.length));
}

export const SHARD_FOLDER_NAMES = Array.from({ length: 256 }, (_, number) => folderNameOf(number));

function folderNameOf(number: number): string {
  return number.toString(16).padStart(2, '0');
}

/** A shard's folder, one of 256. Both the packs of one upload and different uploads are spread over them. */
export function shardFolderName({ pack }: ShardId): string {
  return folderNameOf(pack.readUInt8(0) ^ pack.readUInt8(PACK_ID_BYTES - 1));
}

export function shardFileName({ pack, index }: ShardId): string {
  return `${pack.toString('hex')}.${index}`;
}

export function isShardFileName(name: string): boolean {
  return FILE_NAME.test(name);
}

export function parseShardFileName(name: string): ShardId | undefined {
  const [, pack, index] = FILE_NAME.exec(name) ?? [];
  return pack === undefined ? undefined : { pack: Buffer.from(pack, 'hex'), index: Number(index) };
}
