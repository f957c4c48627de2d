import { FolderPlus, FolderUp, KeyRound, Upload } from 'lucide-preact';
import type { ComponentChildren, VNode } from 'preact';
import { useEffect, useLayoutEffect, useRef, useState } from 'preact/hooks';
import { pathOf } from '../../base/paths.js';
import { formatSize } from '../../base/values/units.js';
import type { Me } from '../api.js';
import { openAccess } from '../people/grants.js';
import { useQuery } from '../state/query.js';
import { folderLink } from '../state/route.js';
import { closeDialogs } from '../ui/dialog.js';
import { Field, openForm, perform } from '../ui/forms.js';
import { Filter, Loaded, Notice } from '../ui/display.js';
import { toast } from '../ui/toasts.js';
import { Listing } from './listing.js';
import { newFolderPath } from './names.js';
import { pickedFromInput, pickedFromDrop } from './picked.js';
import { startUpload } from './start-upload.js';

export function Browser({ path, me }: { path: string; me: Me }): VNode {
  const [filter, setFilter] = useState('');
  const query = useQuery('list', { path, filter });
  const mayWrite = query.data?.mayWrite ?? false;
  const isOver = useDrop(path, mayWrite);
  const isShown = query.data !== undefined;
  // Open dialogs show this folder's files too, so they close when the folder is no longer shown.
  useEffect(() => (isShown ? closeDialogs : undefined), [isShown]);
  return (
    <>
      <header class="bar">
        <Breadcrumbs path={path} />
        <div class="tools">
          <Filter label="Filter by name" onChange={setFilter} />
          <button onClick={() => openAccess(path, me)}>
            <KeyRound />
            Access
          </button>
          {mayWrite && <WriteTools path={path} />}
        </div>
      </header>
      <section class={isOver ? 'card drop over' : 'card drop'} aria-label="Contents">
        <Loaded query={query}>
          {({ folder, items, more }) => (
            <>
              {folder.outside && (
                <Notice level="warning">
                  This lies outside the cluster, which does not protect it and keeps no versions of
                  it.
                </Notice>
              )}
              {more && (
                <Notice level="info">
                  These are the first {items.length.toLocaleString()}. Filter by name to find the
                  others.
                </Notice>
              )}
              <Listing
                items={items}
                me={me}
                mayWrite={mayWrite}
                empty={filter === '' ? 'This folder is empty.' : 'No name here matches.'}
              />
              {mayWrite && (
                <p class="hint muted">
                  {isOver
                    ? `Drop to upload to ${path}`
                    : 'Drop files or folders here to upload them.'}
                </p>
              )}
            </>
          )}
        </Loaded>
      </section>
      <p class="muted">
        You have stored {formatSize(me.usedBytes)}
        {me.quotaBytes !== undefined && ` of your ${formatSize(me.quotaBytes)}`}.{' '}
        <a href={folderLink(`/home/${me.name}`)}>Your home</a>
      </p>
    </>
  );
}

function Breadcrumbs({ path }: { path: string }): VNode {
  const names = path.split('/').filter(Boolean);
  return (
    <nav class="crumbs" aria-label="Folders above">
      {['Files', ...names].map((name, depth) =>
        depth === names.length ? (
          <h1 key={depth}>{name}</h1>
        ) : (
          <a key={depth} href={folderLink(pathOf(names.slice(0, depth)))}>
            {name}
          </a>
        ),
      )}
    </nav>
  );
}

function WriteTools({ path }: { path: string }): VNode {
  const makeFolder = (): void =>
    openForm(
      'New folder',
      {
        verb: 'Make it',
        submit: (typed) => perform('makeFolder', { path: newFolderPath(path, typed('name')) }),
      },
      <Field label="Name" name="name" required hasFocus />,
    );
  return (
    <>
      <button onClick={makeFolder}>
        <FolderPlus />
        New folder
      </button>
      <Picker path={path} isFolder>
        <FolderUp />
        Upload a folder
      </Picker>
      <Picker path={path}>
        <Upload />
        Upload
      </Picker>
    </>
  );
}

function Picker({
  path,
  isFolder = false,
  children,
}: {
  path: string;
  isFolder?: boolean;
  children: ComponentChildren;
}): VNode {
  const input = useRef<HTMLInputElement>(null);
  useLayoutEffect(
    () => void input.current?.toggleAttribute('webkitdirectory', isFolder),
    [isFolder],
  );
  return (
    <>
      <button class={isFolder ? 'minor' : 'primary'} onClick={() => input.current?.click()}>
        {children}
      </button>
      <input
        ref={input}
        type="file"
        multiple
        hidden
        onChange={({ currentTarget }) => {
          const { files } = currentTarget;
          if (files) void startUpload(path, () => pickedFromInput(files));
          // Clearing the input lets the user choose the same file again.
          currentTarget.value = '';
        }}
      />
    </>
  );
}

/**
 * Uploads dropped files, and returns whether files are being dragged over the page. The whole window takes drops, since
 * a browser would navigate to a file that misses the target.
 */
function useDrop(path: string, mayWrite: boolean): boolean {
  const [isOver, setOver] = useState(false);
  useEffect(() => {
    const stop = new AbortController();
    const onDrag = (event: DragEvent): void => {
      const { dataTransfer, type, relatedTarget } = event;
      if (!dataTransfer?.types.includes('Files')) return;
      event.preventDefault();
      setOver(
        mayWrite && (type === 'dragover' || (type === 'dragleave' && relatedTarget !== null)),
      );
      if (type !== 'drop') return;
      if (mayWrite) void startUpload(path, () => pickedFromDrop(dataTransfer));
      else toast('danger', `You may not write to ${path}.`);
    };
    for (const type of ['dragover', 'dragleave', 'drop'] as const)
      addEventListener(type, onDrag, { signal: stop.signal });
    return () => stop.abort();
  }, [path, mayWrite]);
  return isOver;
}
