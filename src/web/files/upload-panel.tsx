import { X } from 'lucide-preact';
import type { VNode } from 'preact';
import { formatSize, plural } from '../../base/values/units.js';
import { useObservable } from '../state/observable.js';
import { formatPercent } from '../format.js';
import { LevelIcon } from '../ui/display.js';
import { uploadBatch, cancelUploads, retryUnfinished, type QueuedUpload } from './uploads.js';

const MAX_FAILURES_SHOWN = 100;

function progressOf({ file, sentBytes, signal }: QueuedUpload): string {
  if (!file || sentBytes >= file.size) return signal?.aborted ? 'too late to cancel' : 'storing';
  return signal?.aborted ? 'cancelling' : formatPercent(sentBytes / file.size);
}

export function UploadPanel(): VNode | null {
  const current = useObservable(uploadBatch);
  if (!current) return null;
  const { isBusy, failed, cancelled, unfinished, fileCount, storedCount, totalBytes } = current;
  const running = [...current.running];
  const sentBytes = running.reduce((sum, one) => sum + one.sentBytes, current.endedBytes);
  const cancelledCount = cancelled.filter(({ file }) => file).length || cancelled.length;
  const outcome = [
    `${plural(storedCount, 'file')} stored`,
    ...(failed.length > 0 ? [`${failed.length.toLocaleString()} failed`] : []),
    ...(cancelledCount > 0 ? [`${cancelledCount.toLocaleString()} cancelled`] : []),
  ].join(', ');
  const level = failed.length > 0 ? 'danger' : cancelledCount > 0 ? 'info' : 'safe';
  return (
    <section class="card uploads" aria-label="Uploads">
      <header class="bar">
        <strong class="with-icon" role="status">
          {!isBusy && <LevelIcon level={level} />}
          {isBusy ? `Uploading ${plural(fileCount, 'file')}` : outcome}
        </strong>
        <div class="tools">
          {isBusy && <button onClick={cancelUploads}>Cancel</button>}
          {!isBusy && unfinished.length > 0 && <button onClick={retryUnfinished}>Try again</button>}
          {!isBusy && (
            <button
              class="icon"
              aria-label="Dismiss the uploads"
              onClick={() => uploadBatch.set(undefined)}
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
      {running.length + unfinished.length > 0 && (
        <ul class="rows" tabIndex={0} aria-label="Files">
          {running.map((one, at) => (
            <li key={`running ${at}`}>
              <span>{one.path}</span>
              <span class="muted">{progressOf(one)}</span>
            </li>
          ))}
          {unfinished.slice(0, MAX_FAILURES_SHOWN).map(({ path, problem }, at) => (
            <li key={at}>
              <span>
                {path}
                {problem !== undefined && <small class="problem">{problem}</small>}
              </span>
              {problem === undefined && <span class="muted">cancelled</span>}
            </li>
          ))}
        </ul>
      )}
    </section>
  );
}
