/**
 * Splits one `save`: what lies below a portal goes to that portal's owner, and the rest to the inner sink. The portals
 * are those that existed when the save began.
 */
import { hasCode, LanStoreError, present } from '../../base/errors.js';
import { isWithin } from '../../base/paths.js';
import { OUTSIDE_BLOCK_BYTES } from '../../protocol/calls/portal-calls.js';
import type { Blocks, Change, FileAttributes, FileSource, Sink } from '../backend/backend.js';
import { TransferTracker } from '../backend/transfer.js';
import { PortalClient } from './portal-client.js';

export class OutsideSink implements Sink {
  readonly signal: AbortSignal;

  constructor(
    private readonly inside: Sink,
    private readonly outside: PortalClient,
    private readonly roots: string[],
    private readonly tracker: TransferTracker,
  ) {
    this.signal = inside.signal;
  }

  async addFile(source: FileSource): Promise<void> {
    if (!this.#isOutside(source.path)) return this.inside.addFile(source);
    await this.#attempt(
      source.path,
      () =>
        source.read(Buffer.allocUnsafe(OUTSIDE_BLOCK_BYTES), (blocks, attributes) =>
          this.addStream(source.path, blocks, attributes),
        ),
      source,
    );
  }

  async addStream(path: string, blocks: Blocks, attributes: FileAttributes): Promise<void> {
    if (!this.#isOutside(path)) return this.inside.addStream(path, blocks, attributes);
    this.tracker.countFile(
      await this.outside.write(path, blocks, attributes, this.signal, (bytes) =>
        this.tracker.advance(bytes),
      ),
    );
  }

  async add(change: Change): Promise<void> {
    if (!this.#isOutside(change.path)) return this.inside.add(change);
    await this.#attempt(change.path, async () => {
      await this.outside.change(change, this.signal);
      this.tracker.countPublished(change, {});
    });
  }

  #isOutside(path: string): boolean {
    return this.roots.some((root) => isWithin(path, root));
  }

  /**
   * Reports a failure as a problem of that one path, unless the owner is away, in which case the rest would fail too.
   */
  async #attempt(path: string, work: () => Promise<void>, source?: FileSource): Promise<void> {
    try {
      await work();
    } catch (error) {
      if (this.signal.aborted || hasCode(error, 'owner-away', 'unreachable')) throw error;
      if (error instanceof LanStoreError) this.tracker.leaveOut(path, error);
      else present(source).leaveOut(error);
    }
  }
}
