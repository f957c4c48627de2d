/**
 * Serves users' operations on an export: in the process that exposes a folder, or in the leader for an attached
 * server.
 *
 * No operation runs without a ticket for its caller, its path and its kind of access. The server owns the open
 * uploads: each takes its blocks in order from the caller that began it, and is discarded on any failure or after
 * idling.
 */
import { onAbort, throwIfAborted } from '../../base/abort.js';
import type { Cancel, Clock } from '../../base/clock.js';
import { LanStoreError } from '../../base/errors.js';
import { normalizePath } from '../../base/paths.js';
import { MINUTE_MS } from '../../base/values/units.js';
import { ByteSemaphore, withBytes } from '../../base/byte-semaphore.js';
import type { RequestOf } from '../../protocol/calls.js';
import {
  type ExportOperation,
  OUTSIDE_PAGE_ITEMS,
  type OutsideItem,
  portalScope,
} from '../../protocol/calls/portal-calls.js';
import type { Caller } from '../../protocol/invoke.js';
import { checkTicket } from '../../security/tickets.js';
import { Trust } from '../../security/trust.js';
import { openBlock, sealBlock, type ExportBackend, type ExportWrite } from './export-backend.js';

const MAX_UPLOADS = 64;
const UPLOAD_IDLE_MS = 5 * MINUTE_MS;
const MAX_AT_ONCE = 16;

interface OpenUpload {
  write: ExportWrite;
  scope: Buffer;
  bytes: number;
  cancelExpiry: Cancel;
}

export class ExportServer {
  readonly #uploads = new Map<string, OpenUpload>();
  readonly #running = new ByteSemaphore(MAX_AT_ONCE);

  constructor(
    private readonly parts: { clock: Clock; trust: Trust; nowMs(): number; signal: AbortSignal },
  ) {
    onAbort(parts.signal, () => {
      for (const name of this.#uploads.keys()) this.#discard(name);
    });
  }

  async run(
    backend: ExportBackend,
    { portal, place, operation }: RequestOf<'runErrand'>,
    caller: Pick<Caller, 'key' | 'body' | 'signal'>,
  ): Promise<{ items: OutsideItem[]; body?: Buffer }> {
    const { trust } = this.parts;
    const access = ['stat', 'list', 'read'].includes(operation.kind) ? 'read' : 'write';
    for (const { ticket, path } of operation.kind === 'move' ? [place, operation.to] : [place])
      checkTicket(ticket, trust, {
        callerKey: caller.key,
        access,
        pack: portalScope(portal, path),
        nowMs: this.parts.nowMs(),
        hasLeader: true,
      });
    const path = normalizePath(place.path);
    const { signal } = caller;
    if (
      path !== place.path ||
      (operation.kind === 'move' && normalizePath(operation.to.path) !== operation.to.path)
    )
      throw new LanStoreError('malformed', 'That is not the path of the ticket.');
    if ((operation.kind === 'move' || operation.kind === 'remove') && path === '/')
      throw new LanStoreError('invalid-argument', 'Its top cannot be moved or removed from here.');
    return withBytes(this.#running, 1, signal, async () => {
      switch (operation.kind) {
        case 'stat':
          return { items: [await backend.stat(path, signal)] };
        case 'list':
          return {
            items: (await backend.list(path, signal))
              .filter(({ name }) => name > operation.after)
              .sort((a, b) => (a.name < b.name ? -1 : 1))
              .slice(0, OUTSIDE_PAGE_ITEMS),
          };
        case 'read':
          return {
            items: [],
            body: sealBlock(await backend.read(path, operation, signal), operation.key),
          };
        case 'write':
          await this.#write(backend, path, portalScope(portal, path), operation, caller);
          break;
        case 'makeFolder':
          await backend.makeFolder(path, operation.parents, signal);
          break;
        case 'move':
          await backend.move(path, operation.to.path, signal);
          break;
        case 'remove':
          await backend.remove(path, operation.recursive, signal);
          break;
        case 'describe':
          await backend.describe(path, operation);
      }
      return { items: [] };
    });
  }

  async #write(
    backend: ExportBackend,
    path: string,
    scope: Buffer,
    { upload, start, key, facts }: Extract<ExportOperation, { kind: 'write' }>,
    caller: Pick<Caller, 'key' | 'body'>,
  ): Promise<void> {
    const name = Buffer.concat([caller.key, upload]).toString('hex');
    const block = openBlock(caller.body, key);
    const known = this.#takeUpload(name);
    if (!known && this.#uploads.size >= MAX_UPLOADS)
      throw new LanStoreError('busy', `It takes ${MAX_UPLOADS} uploads at once. Try again.`);
    const write = known?.write ?? (start === 0 ? await backend.beginWrite(path) : undefined);
    try {
      if (!write || start !== (known?.bytes ?? 0) || known?.scope.equals(scope) === false)
        throw new LanStoreError(
          'transaction-ended',
          'The upload has been interrupted. Start it again.',
        );
      await write.add(block);
      if (facts) {
        await write.finish(facts);
        return;
      }
      throwIfAborted(this.parts.signal);
    } catch (error) {
      write?.discard();
      throw error;
    }
    const cancelExpiry = this.parts.clock.after(UPLOAD_IDLE_MS, () => this.#discard(name));
    this.#uploads.set(name, { write, scope, bytes: start + block.length, cancelExpiry });
  }

  #discard(name: string): void {
    this.#takeUpload(name)?.write.discard();
  }

  #takeUpload(name: string): OpenUpload | undefined {
    const upload = this.#uploads.get(name);
    upload?.cancelExpiry();
    this.#uploads.delete(name);
    return upload;
  }
}
