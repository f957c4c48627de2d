/**
 * A running storage-only node. It holds ciphertext and nothing else: it has no catalog, no consensus log and no vote,
 * and asks the leader about its shards. `StorageNode` owns the parts and the timer that ticks the workers.
 */
import { Scope } from '../base/abort.js';
import { type Cancel, every } from '../base/clock.js';
import { SECOND_MS } from '../base/values/units.js';
import { assembleNode, type NodeOptions, type NodeParts } from './assemble.js';
import { serviceOf } from './calls/dispatch.js';
import { shardCalls } from './calls/shard-calls.js';
import { RemoteStorageService } from './storage/remote-storage-service.js';
import { workersStopped } from './worker.js';

export class StorageNode {
  readonly context: NodeParts;
  readonly #lifetime = new Scope();
  readonly storage: RemoteStorageService;
  readonly #stopTicking: Cancel;

  constructor(options: NodeOptions) {
    const parts = (this.context = assembleNode(options, {
      signal: this.#lifetime.signal,
      leader: () => this.storage.parts.leader(),
      metadataState: () => ({}),
      certificateFrom: (authority) =>
        options.keys.formerCertificates?.find((one) => one.includes(authority)),
      onNetworkChange: () => this.storage.onNetworkChange(),
    }));
    const introduction = { epoch: 0, name: options.name ?? `node-${parts.id}` };
    const storage = new RemoteStorageService({ ...parts, introduction: () => introduction });
    this.storage = storage;
    const service = serviceOf(parts, {
      ...shardCalls(parts, storage),
      locate: () => ({ appliedSlot: 0, contacts: [] }),
      ping: (request, caller) => storage.onPing(request, caller),
    });
    parts.endpoint.serve(service, () => undefined);
    let second = 0;
    this.#stopTicking = every(parts.clock, SECOND_MS, () => {
      second++;
      for (const worker of storage.workers) worker.tick(second);
    });
    storage.neighbours.start();
  }

  async stop(): Promise<void> {
    this.#lifetime.end();
    this.#stopTicking();
    await Promise.all([this.context.endpoint.close(), workersStopped(this.storage.workers)]);
  }
}
