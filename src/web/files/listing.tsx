import {
  Ellipsis,
  File,
  FileImage,
  FileMusic,
  FileSymlink,
  FileVideoCamera,
  Folder,
  Share2,
} from 'lucide-preact';
import type { VNode } from 'preact';
import { formatSize } from '../../base/values/units.js';
import type { Item, Me } from '../api.js';
import { byName, formatDateTime } from '../format.js';
import { folderLink } from '../state/route.js';
import { Badge } from '../ui/display.js';
import { Table } from '../ui/table.js';
import { openDetails } from './details.js';
import { DownloadLink } from './download-link.js';
import { mayShare, openShare } from './share.js';
import { mediumOf, openViewer } from './viewer.js';

const MEDIA_ICONS = { video: FileVideoCamera, audio: FileMusic, image: FileImage };

export function ItemIcon({ item: { type, name } }: { item: Item }): VNode {
  const medium = mediumOf(name);
  const Icon = {
    directory: Folder,
    symlink: FileSymlink,
    file: medium ? MEDIA_ICONS[medium] : File,
  }[type];
  return <Icon class={type} role="img" aria-label={type === 'directory' ? 'folder' : type} />;
}

export function Listing({
  items,
  me,
  mayWrite,
  empty,
}: {
  items: Item[];
  me: Me;
  mayWrite: boolean;
  empty: string;
}): VNode {
  const rank = ({ type }: Item): number => Number(type !== 'directory');
  const name = (item: Item): VNode => (
    <span class="with-icon">
      <ItemIcon item={item} />
      {item.type === 'directory' ? (
        <a href={folderLink(item.path)}>{item.name}</a>
      ) : (
        <button
          class="text"
          onClick={() =>
            item.type === 'file' && mediumOf(item.name)
              ? openViewer(item)
              : openDetails(item, me, mayWrite)
          }
        >
          {item.name}
        </button>
      )}
      {item.outside && (
        <Badge level="warning">{item.outside === 'online' ? 'outside' : 'offline'}</Badge>
      )}
    </span>
  );
  const actions = (item: Item): VNode => (
    <>
      {item.type === 'file' && (
        <DownloadLink class="icon minor" path={item.path} label={`Download ${item.name}`} />
      )}
      {mayShare(item, me) && (
        <button
          class="icon minor"
          aria-label={`Share ${item.name}`}
          title="Share"
          onClick={() => openShare(item)}
        >
          <Share2 />
        </button>
      )}
      <button
        class="icon"
        aria-label={`More about ${item.name}`}
        title="Versions and more"
        onClick={() => openDetails(item, me, mayWrite)}
      >
        <Ellipsis />
      </button>
    </>
  );
  return (
    <Table
      rows={items}
      keyOf={(item) => item.name}
      empty={empty}
      columns={[
        {
          title: 'Name',
          kind: 'main',
          cell: name,
          order: (a, b) => rank(a) - rank(b) || byName(a.name, b.name),
        },
        {
          title: 'Size',
          kind: 'number',
          cell: ({ size, restricted }) => !restricted && formatSize(size),
          order: (a, b) => a.size - b.size,
        },
        {
          title: 'Modified',
          kind: 'minor',
          cell: ({ mtime, restricted }) => !restricted && formatDateTime(mtime),
          order: (a, b) => Date.parse(a.mtime) - Date.parse(b.mtime),
        },
      ]}
      actions={actions}
    />
  );
}
