import { KeyRound, PencilLine, Share2, Trash2 } from 'lucide-preact';
import type { VNode } from 'preact';
import { formatSize, plural } from '../../base/values/units.js';
import type { Item, Me } from '../api.js';
import { FolderPolicy } from '../availability/policies.js';
import { formatDateTime } from '../format.js';
import { openAccess } from '../people/grants.js';
import { useQuery } from '../state/query.js';
import { type Close, openDialog } from '../ui/dialog.js';
import { Action, Field, type FieldReader, openForm, perform } from '../ui/forms.js';
import { Badge, PropertyList, Loaded } from '../ui/display.js';
import { Table } from '../ui/table.js';
import { toast } from '../ui/toasts.js';
import { move, remove } from './dav.js';
import { DownloadLink } from './download-link.js';
import { renamedPath } from './names.js';
import { mayShare, openShare } from './share.js';

export function openDetails(item: Item, me: Me, mayWrite: boolean): void {
  const { path, type, files, target, restricted, outside } = item;
  const hasVersions = type === 'file' && !outside;
  openDialog(item.name, (close) => (
    <>
      <PropertyList
        rows={[
          ['Path', path],
          ['Leads to', target],
          [
            'Size',
            (restricted ?? hasVersions)
              ? undefined
              : `${formatSize(item.size)}${files ? ` in ${plural(files, 'file')}` : ''}`,
          ],
        ]}
      />
      <div class="tools start">
        {type === 'file' && <DownloadLink path={path} />}
        {mayShare(item, me) && (
          <button onClick={() => openShare(item)}>
            <Share2 />
            Share
          </button>
        )}
        <button onClick={() => openAccess(path, me)}>
          <KeyRound />
          Access
        </button>
        {mayWrite && (
          <>
            <button onClick={() => openRename(item, close)}>
              <PencilLine />
              Rename
            </button>
            <button class="risky" onClick={() => openDelete(item, close)}>
              <Trash2 />
              Delete
            </button>
          </>
        )}
      </div>
      {type === 'directory' && !outside && !restricted && (
        <FolderPolicy path={path} mayManage={me.roles.includes('admin') && !me.readOnly} />
      )}
      {hasVersions && <Versions path={path} />}
    </>
  ));
}

function openRename({ path, name }: Item, close: Close): void {
  const submit = async (typed: FieldReader): Promise<void> => {
    const to = renamedPath({ path, name }, typed('name'));
    if (to === path) return;
    await move(path, to);
    close();
  };
  openForm(
    `Rename ${name}`,
    { verb: 'Rename', submit },
    <Field
      label="New name"
      name="name"
      defaultValue={name}
      hint="To move it, give a path that starts with /."
      required
      hasFocus
    />,
  );
}

function openDelete({ path, name, type, outside }: Item, close: Close): void {
  const submit = async (): Promise<void> => {
    await remove(path);
    toast('safe', `${name} is ${outside ? 'removed' : 'in the trash'}.`);
    close();
  };
  const what = type === 'directory' ? 'The folder and all that it holds' : 'It';
  openForm(
    `Delete ${name}?`,
    { verb: 'Delete', isDangerous: true, submit },
    <p>
      {outside
        ? `${what} lies outside the cluster, where there is no trash. This cannot be undone.`
        : `${what} will go to the trash, and can be restored for as long as the cluster keeps that.`}
    </p>,
  );
}

function Versions({ path }: { path: string }): VNode {
  const mayRestore = useQuery('acl', { path }).data?.write.allowed;
  const restore = (version: number): Promise<string> =>
    perform('restore', { path, version }).then(() => `Version ${version} is the newest again.`);
  return (
    <Loaded query={useQuery('versions', { path })}>
      {(all) => (
        <Table
          rows={all.toReversed()}
          keyOf={({ id }) => id}
          empty="It has no versions."
          columns={[
            { title: 'Version', cell: ({ version }) => version },
            {
              title: 'Saved',
              kind: 'main',
              cell: ({ saved, user }) => (
                <>
                  {formatDateTime(saved)} <span class="muted">by {user}</span>
                </>
              ),
            },
            { title: 'Size', kind: 'number', cell: ({ size }) => formatSize(size) },
          ]}
          actions={({ version }) => (
            <>
              {version === all.at(-1)?.version ? (
                <Badge level="info">newest</Badge>
              ) : (
                mayRestore && (
                  <Action label={`Restore version ${version}`} run={() => restore(version)}>
                    Restore
                  </Action>
                )
              )}
              <DownloadLink
                class="icon"
                path={path}
                version={version}
                label={`Download version ${version}`}
              />
            </>
          )}
        />
      )}
    </Loaded>
  );
}
