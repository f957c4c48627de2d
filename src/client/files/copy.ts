/** Copies within the store. This names the target and walks the source, and the backend makes the copies. */
import { LanStoreError } from '../../base/errors.js';
import { parseUuidPath } from '../../base/ids.js';
import { MAX_PATH_BYTES } from '../../base/limits.js';
import { childPath, isWithin, normalizePath, rebased } from '../../base/paths.js';
import type { Entry } from '../../protocol/records.js';
import type { Backend, CopyOperation, TreeCopy } from '../backend/backend.js';
import { checkOnline, findIfThere, pathFor } from '../backend/resolve.js';
import { type TransferOptions, type TransferReport, TransferTracker } from '../backend/transfer.js';

/** Copies a file or tree. As with `cp`, a target that is an existing folder gets the copy inside it. */
export async function copy(
  backend: Backend,
  from: string,
  typedTarget: string,
  options: TransferOptions & { version?: number; signal: AbortSignal },
): Promise<TransferReport> {
  const { signal, version } = options;
  checkOnline(backend, { path: from, version });
  const top = await backend.uncached.lookUp({ path: from, version }, signal);
  const isFolder = top.entry.type === 'directory';
  if (isFolder && !options.recursive)
    throw new LanStoreError(
      'is-a-directory',
      `${top.path} is a folder. Use -r to copy it with all that it holds.`,
    );
  const to = await pathFor(backend, typedTarget, signal);
  const found = await findIfThere(backend, normalizePath(to), signal);
  const goesInside =
    (found?.entry.type === 'directory' || (to.endsWith('/') && !isFolder)) &&
    !/\/\.\/*$/.test(from) &&
    top.entry.name !== '';
  const target = goesInside ? childPath(normalizePath(to), top.entry.name) : normalizePath(to);
  if (isWithin(target, top.path) && (isFolder || (version === undefined && !parseUuidPath(from))))
    throw new LanStoreError('invalid-argument', `${top.path} cannot be copied into itself.`);
  await backend.checkWritable([{ path: target, bytes: isFolder ? 0 : top.entry.size }], signal);

  const tracker = new TransferTracker(target, options);
  async function* items(): TreeCopy['items'] {
    yield { source: top, operation: copyOf(top.entry, target) };
    if (!isFolder) return;
    for await (const source of backend.uncached.entriesBelow(top, {
      signal,
      descends: () => true,
    })) {
      const path = rebased(source.path, top.path, target);
      if (Buffer.byteLength(path) > MAX_PATH_BYTES) {
        const message = `The path of the copy of ${source.path} would be too long.`;
        tracker.leaveOut(source.path, new LanStoreError('limit-exceeded', message));
      } else yield { source, operation: copyOf(source.entry, path) };
    }
  }
  await backend.copy({ from: top.path, to: target, items: items() }, tracker, signal);
  return tracker.finish();
}

function copyOf({ version, target, mtimeMs }: Entry, path: string): CopyOperation {
  if (version)
    return { kind: 'linkFile', path, source: version.id, mtimeMs, executable: version.executable };
  return target === undefined
    ? { kind: 'makeFolder', path, parents: true, mtimeMs }
    : { kind: 'putSymlink', path, target, mtimeMs };
}
