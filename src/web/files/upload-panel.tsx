import { X } from 'lucide-preact';
import type { VNode } from 'preact';
import { formatSize, plural } from '../../base/units.js';
import { useCell } from '../cell.js';
import { formatShare } from '../format.js';
import { LevelIcon } from '../ui/parts.js';
import { batch, cancelUploads, retryFailed } from './uploads.js';

const MOST_FAILURES_SHOWN = 100;

export function UploadPanel(): VNode | null {
  const current = useCell(batch);
  if (!current) return null;
  const { isBusy, failed, fileCount, storedCount, totalBytes } = current;
  const running = [...current.running];
  const sentBytes = running.reduce((sum, one) => sum + one.sentBytes, current.endedBytes);
  const outcome = `${plural(storedCount, 'file')} stored${failed.length > 0 ? `, ${failed.length.toLocaleString()} failed` : ''}`;
  return (
    <section class="card uploads" aria-label="Uploads">
      <header class="bar">
        <strong class="with-icon" role="status">
          {!isBusy && <LevelIcon level={failed.length > 0 ? 'danger' : 'safe'} />}
          {isBusy ? `Uploading ${plural(fileCount, 'file')}` : outcome}
        </strong>
        <div class="tools">
          {isBusy && <button onClick={cancelUploads}>Cancel</button>}
          {!isBusy && failed.length > 0 && <button onClick={retryFailed}>Try again</button>}
          {!isBusy && (
            <button
              class="icon"
              aria-label="Dismiss the uploads"
              onClick={() => batch.set(undefined)}
            >
              <X />
            </button>
          )}
        </div>
      </header>
      {isBusy && (
        <>
          <progress aria-label="Sent" max={totalBytes || 1} value={sentBytes} />
          <p class="muted">
            {formatSize(sentBytes)} of {formatSize(totalBytes)} sent, {plural(storedCount, 'file')}{' '}
            stored
          </p>
        </>
      )}
      {running.length + failed.length > 0 && (
        <ul class="rows" tabIndex={0} aria-label="Files">
          {running.map(({ path, file, sentBytes: sent }) => (
            <li key={path}>
              <span>{path}</span>
              <span class="muted">
                {file && sent < file.size ? formatShare(sent / file.size) : 'storing'}
              </span>
            </li>
          ))}
          {failed.slice(0, MOST_FAILURES_SHOWN).map(({ path, problem }, at) => (
            <li key={at}>
              <span>
                {path}
                <small class="problem">{problem}</small>
              </span>
            </li>
          ))}
        </ul>
      )}
    </section>
  );
}
