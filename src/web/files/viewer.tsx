import type { VNode } from 'preact';
import { useEffect, useLayoutEffect, useRef, useState } from 'preact/hooks';
import type { Item } from '../api.js';
import { openDialog } from '../ui/dialog.js';
import { Notice } from '../ui/display.js';
import { urlOf } from './dav.js';
import { DownloadLink } from './download-link.js';
import { explainDelay, NoticeText, type ReadNotice, untilWoken } from './waking.js';

/** If a medium has waited this long for data, the gateway is asked why. */
const PATIENCE_MS = 1000;

const MEDIA = {
  video: /\.(mp4|m4v|webm|ogv|mov|mkv)$/i,
  audio: /\.(mp3|m4a|ogg|oga|opus|flac|wav)$/i,
  image: /\.(png|jpe?g|gif|webp|avif)$/i,
};
type Medium = keyof typeof MEDIA;

export function mediumOf(name: string): Medium | undefined {
  return (Object.keys(MEDIA) as Medium[]).find((medium) => MEDIA[medium].test(name));
}

export function openViewer(item: Item): void {
  openDialog(item.name, () => <Viewer item={item} />, true);
}

function Viewer({ item: { name, path, version, outside } }: { item: Item }): VNode {
  const [state, setState] = useState<'waiting' | 'shown' | 'failed'>('waiting');
  const [notice, setNotice] = useState<ReadNotice>();
  /** What was sent when the user last woke the file's machines, for as long as they are awaited. */
  const [sent, setSent] = useState<string>();
  /** The medium is loaded anew whenever this changes. */
  const [tryCount, setTryCount] = useState(0);
  const shownVersion = outside ? undefined : version;
  const player = useRef<HTMLVideoElement>(null);
  // The URL names the version. Otherwise a save could change the bytes between two range requests.
  const source = {
    src: urlOf(path, shownVersion),
    onLoad: () => setState('shown'),
    onLoadedMetadata: () => setState('shown'),
    onCanPlay: () => setState('shown'),
    onWaiting: () => setState('waiting'),
    onError: () => setState('failed'),
  };
  useEffect(() => {
    setNotice(undefined);
    if (state === 'shown') return undefined;
    const stop = new AbortController();
    const explain = async (): Promise<void> => {
      const found = await explainDelay(path, shownVersion, stop.signal);
      if (!stop.signal.aborted) setNotice(found);
    };
    const timer = setTimeout(() => void explain(), state === 'failed' ? 0 : PATIENCE_MS);
    return () => {
      stop.abort();
      clearTimeout(timer);
    };
  }, [state]);
  useEffect(() => {
    if (sent === undefined) return undefined;
    const stop = new AbortController();
    void untilWoken(path, shownVersion, stop.signal).then(() => {
      if (stop.signal.aborted) return;
      setSent(undefined);
      setState('waiting');
      setTryCount(tryCount + 1);
    });
    return () => stop.abort();
  }, [sent]);
  useLayoutEffect(() => {
    const element = player.current;
    // A player keeps fetching after its removal, unless its source is cleared.
    return () => {
      element?.removeAttribute('src');
      element?.load();
    };
  }, [tryCount]);
  return (
    <>
      {mediumOf(name) === 'image' ? (
        <img key={tryCount} class="medium" alt={name} {...source} />
      ) : (
        <video
          key={tryCount}
          ref={player}
          class={`medium ${mediumOf(name) ?? ''}`}
          controls
          autoplay
          playsInline
          data-focus
          {...source}
        />
      )}
      <div role="status">
        {sent === undefined ? (
          notice && (
            <Notice level={notice.level}>
              <NoticeText notice={notice} onWoken={setSent} />
            </Notice>
          )
        ) : (
          <Notice level="warning">{sent} The file then opens by itself.</Notice>
        )}
      </div>
      {state === 'failed' && !notice && (
        <Notice level="danger">
          This browser cannot show it, or the cluster cannot read it now. Download it, or try{' '}
          <code>lanstore play</code>.
        </Notice>
      )}
      <div class="tools">
        <DownloadLink path={path} />
      </div>
    </>
  );
}
