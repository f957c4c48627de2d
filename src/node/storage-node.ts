import { Scope } from '../base/abort.js';
import { type Cancel, every } from '../base/clock.js';
import { SECOND_MS } from '../base/values/units.js';
import { assembleBase, type BaseParts } from './assemble.js';
import type { NodeBase } from './context.js';
import { RemoteStorageService } from './storage/remote-storage-service.js';
import { serviceOf } from './calls/dispatch.js';

/** A node that holds ciphertext and nothing else: no catalog, no log and no vote. */
export class StorageNode {
  readonly context: NodeBase;
  readonly #lifetime = new Scope();
  readonly #remote: RemoteStorageService;
  readonly #stopTicking: Cancel;

  constructor(parts: BaseParts) {
    const node = (this.context = assembleBase(parts, {
      signal: this.#lifetime.signal,
      leader: () => this.#remote.leader,
      certificateFrom: (authority) =>
        parts.keys.formerCertificates?.find((one) => one.includes(authority)),
      onNetworkChange: () => this.#remote.storageService.onNetworkChange(),
    }));
    const remote = (this.#remote = new RemoteStorageService(node, parts, () => ({
      epoch: 0,
      name: parts.name ?? `node-${node.id}`,
    })));
    const service = serviceOf(node, {
      ...remote.storageService.calls(),
      locate: () => ({ appliedSlot: 0, contacts: [] }),
      ping: (request, caller) => remote.onPing(request, caller),
    });
    node.endpoint.serve(service, () => undefined);
    this.#stopTicking = every(parts.clock, SECOND_MS, () => remote.everySecond());
    remote.storageService.neighbours.everySecond(false);
  }

  get isLeaving(): boolean {
    return this.#remote.storageService.reporter.isLeaving;
  }

  leave(): Promise<void> {
    return this.#remote.storageService.leave();
  }

  async stop(): Promise<void> {
    this.#lifetime.end();
    this.#stopTicking();
    await Promise.all([this.context.endpoint.close(), this.#remote.settled()]);
  }
}
