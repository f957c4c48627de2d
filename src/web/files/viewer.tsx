import type { VNode } from 'preact';
import { useLayoutEffect, useRef, useState } from 'preact/hooks';
import type { Item } from '../api.js';
import { openDialog } from '../ui/dialog.js';
import { Notice } from '../ui/display.js';
import { urlOf } from './dav.js';
import { DownloadLink } from './download-link.js';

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
  const [hasFailed, setFailed] = useState(false);
  const player = useRef<HTMLVideoElement>(null);
  // The URL names the version. Otherwise a save could change the bytes between two range requests.
  const source = {
    src: urlOf(path, outside ? undefined : version),
    onError: () => setFailed(true),
  };
  useLayoutEffect(() => {
    const element = player.current;
    // A player keeps fetching after its removal, unless its source is cleared.
    return () => {
      element?.removeAttribute('src');
      element?.load();
    };
  }, []);
  return (
    <>
      {mediumOf(name) === 'image' ? (
        <img class="medium" alt={name} {...source} />
      ) : (
        <video
          ref={player}
          class={`medium ${mediumOf(name) ?? ''}`}
          controls
          autoplay
          playsInline
          data-focus
          {...source}
        />
      )}
      {hasFailed && (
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
