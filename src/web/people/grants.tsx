import { Plus } from 'lucide-preact';
import type { VNode } from 'preact';
import { isWithin } from '../../base/paths.js';
import { act, type ApiOutput, type Me } from '../api.js';
import { byName } from '../format.js';
import { useQuery } from '../query.js';
import { openDialog } from '../ui/dialog.js';
import { Action, Field, openForm, Tick, type Typed } from '../ui/forms.js';
import { Badge, Facts, Loaded } from '../ui/parts.js';
import { Table } from '../ui/table.js';

type Grant = ApiOutput<'grants'>[number];

export function GrantTable({
  grants,
  mayRevoke,
}: {
  grants: Grant[];
  mayRevoke: (grant: Grant) => boolean;
}): VNode {
  const rights = ({ access, days, hours, until, inForce }: Grant): VNode => (
    <>
      {access}{' '}
      <span class="muted">
        {[days, hours, until && `until ${until}`].filter(Boolean).join(' ')}
      </span>{' '}
      {!inForce && <Badge>not now</Badge>}
    </>
  );
  const revoke = ({ grantee, path }: Grant): VNode => (
    <Action
      class="risky"
      label={`Revoke ${grantee} on ${path}`}
      run={() =>
        act('revoke', { grantee, path }).then(() => `${grantee} has no grant on ${path} now.`)
      }
    >
      Revoke
    </Action>
  );
  return (
    <Table
      rows={grants}
      keyOf={({ grantee, access, path }) => `${grantee} ${access} ${path}`}
      empty="There are no grants."
      columns={[
        { title: 'Path', cell: ({ path }) => path, order: (a, b) => byName(a.path, b.path) },
        {
          title: 'Who',
          cell: ({ grantee }) => grantee,
          order: (a, b) => byName(a.grantee, b.grantee),
        },
        { title: 'May', cell: rights },
        { title: 'Actions', kind: 'actions', cell: (grant) => mayRevoke(grant) && revoke(grant) },
      ]}
    />
  );
}

/** It asks for the path if none is given. */
export function openGrant(path: string | undefined, grantees: string[]): void {
  const submit = (typed: Typed): Promise<unknown> => {
    const [days, hours, until] = ['days', 'hours', 'until'].map(
      (name) => typed(name).trim() || undefined,
    );
    const access = typed('write') === '' ? 'read' : 'write';
    return act('grant', {
      path: path ?? typed('path'),
      grantee: typed('grantee'),
      access,
      days,
      hours,
      until,
    });
  };
  openForm(
    path === undefined ? 'Grant access' : `Grant access to ${path}`,
    { verb: 'Grant', submit },
    <>
      <Field
        label="Who"
        name="grantee"
        required
        isFirst
        suggestions={grantees}
        hint="user:NAME or role:ROLE. role:everyone is all users."
      />
      {path === undefined && (
        <Field
          label="Path"
          name="path"
          required
          placeholder="/course"
          hint="A grant on a folder holds for all below it."
        />
      )}
      <Tick name="write">May also write</Tick>
      <fieldset>
        <legend>Only at these times, in the cluster's time zone (optional)</legend>
        <Field label="Days" name="days" placeholder="mon-fri" />
        <Field label="Hours" name="hours" placeholder="08:00-18:00" />
        <Field label="Until" name="until" placeholder="YYYY-MM-DD" />
      </fieldset>
    </>,
  );
}

export function openAccess(path: string, me: Me): void {
  openDialog(`Access to ${path}`, () => <Access path={path} me={me} />);
}

function Access({ path, me }: { path: string; me: Me }): VNode {
  const mayManage = (on: string): boolean =>
    !me.readOnly && (me.roles.includes('admin') || isWithin(on, `/home/${me.name}`));
  return (
    <Loaded query={useQuery('acl', { path })}>
      {({ read, write, owner, grants }) => (
        <>
          <Facts
            rows={[
              [
                'You may',
                write.allowed
                  ? `Read and write. ${write.reason}`
                  : `${read.allowed ? 'Read' : 'Not read'}. ${read.reason}`,
              ],
              ['In the home of', owner],
            ]}
          />
          <GrantTable grants={grants} mayRevoke={(grant) => mayManage(grant.path)} />
          {mayManage(path) && (
            <div class="tools">
              <button class="primary" onClick={() => openGrant(path, ['role:everyone'])}>
                <Plus />
                Grant access
              </button>
            </div>
          )}
        </>
      )}
    </Loaded>
  );
}
