import { sleep, type Clock } from '../../src/base/clock.js';
import { LanStoreError } from '../../src/base/errors.js';
import type { FolderChange } from '../../src/persist/shards/folder-tally.js';
import {
  type ShardDescription,
  shardFileName,
  type ShardId,
} from '../../src/persist/shards/shard-file.js';
import type { ShardStore, Space } from '../../src/persist/shards/shard-store.js';

/** A disk for shards. Like the real one, it has a shard whole or not at all. */
export class MemoryShards implements ShardStore {
  readonly files = new Map<string, ShardId & { bytes: Buffer }>();
  capacityBytes = 1e12;
  delayMs = 2;
  /** What the node's next look at its folders finds. */
  change: FolderChange = 'none';
  /** Thrown by every read and write while it is set. */
  fault: LanStoreError | undefined;

  /** That of the machine's present boot, so that a power cut ends what is under way. */
  clock!: Clock;

  get usedBytes(): number {
    return [...this.files.values()].reduce((sum, { bytes }) => sum + bytes.length, 0);
  }

  async scan(): Promise<void> {}

  async *list(): AsyncGenerator<ShardId[]> {
    yield [...this.files.values()];
  }

  async space(): Promise<Space> {
    return { usedBytes: this.usedBytes, capacityBytes: this.capacityBytes };
  }

  async write({ pack, index }: ShardDescription, shard: Buffer): Promise<void> {
    const file = { pack: Buffer.from(pack), index, bytes: Buffer.from(shard) };
    await this.#work();
    if (!this.files.has(shardFileName(file)) && this.usedBytes + shard.length > this.capacityBytes)
      throw new LanStoreError('no-space', 'The node is full.');
    this.files.set(shardFileName(file), file);
    // The folder's sync: a cut now leaves a shard that nobody was told of.
    await this.#work();
  }

  async read(shard: ShardId, start: number, target: Buffer): Promise<void> {
    await this.#work();
    const file = this.files.get(shardFileName(shard));
    if (!file) throw new LanStoreError('not-found', 'The shard file is missing.');
    if (start + target.length > file.bytes.length)
      throw new LanStoreError('corrupt', 'The shard file is too short.');
    file.bytes.copy(target, 0, start);
  }

  async remove(shard: ShardId): Promise<void> {
    this.files.delete(shardFileName(shard));
  }

  async findChanges(): Promise<FolderChange> {
    const { change } = this;
    this.change = 'none';
    return change;
  }

  async probe(writes: boolean): Promise<void> {
    if (writes) await this.#work();
  }

  /** As somebody at the PC would, behind the node's back. */
  deleteFiles(count = Infinity): void {
    for (const name of [...this.files.keys()].slice(0, count)) this.files.delete(name);
    this.change = 'lost';
  }

  async #work(): Promise<void> {
    await sleep(this.clock, this.delayMs);
    if (this.fault) throw this.fault;
  }
}
