import { Plus, UserPlus } from 'lucide-preact';
import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { nameKey } from '../../base/paths.js';
import { formatSize } from '../../base/values/units.js';
import type { ApiOutput, Me, UserJson } from '../api.js';
import { byName, formatDateTime } from '../format.js';
import { useQuery } from '../state/query.js';
import { Action, perform } from '../ui/forms.js';
import { Badge, Card, Filter, Loaded, Meter, PageHead } from '../ui/display.js';
import { Table } from '../ui/table.js';
import { GrantTable, openGrant } from './grants.js';
import { openInviteUser, openUser } from './user-dialog.js';

type InviteJson = ApiOutput<'invites'>[number];

export function People({ me }: { me: Me }): VNode {
  const mayManage = !me.readOnly;
  const [filter, setFilter] = useState('');
  const users = useQuery('users', {}, 10_000);
  const grants = useQuery('grants', {}, 30_000);
  const matches = (...texts: string[]): boolean =>
    nameKey(texts.join(' ')).toLowerCase().includes(nameKey(filter).toLowerCase());
  const grantees = new Set([
    'role:everyone',
    ...(users.data ?? []).flatMap(({ name, roles }) => [
      ...roles.map((role) => `role:${role}`),
      `user:${name}`,
    ]),
  ]);
  return (
    <>
      <PageHead title="People" tools={<Filter label="User, role or path" onChange={setFilter} />}>
        Each user owns a home. Everything else is closed until it is granted.
      </PageHead>
      <Card
        title="Users"
        tools={
          mayManage && (
            <button class="primary" onClick={() => openInviteUser()}>
              <UserPlus />
              Invite a user
            </button>
          )
        }
      >
        <Loaded query={users}>
          {(all) => (
            <UserTable me={me} users={all.filter(({ name, roles }) => matches(name, ...roles))} />
          )}
        </Loaded>
      </Card>
      <Card
        title="Grants"
        tools={
          mayManage && (
            <button onClick={() => openGrant(undefined, [...grantees].sort(byName))}>
              <Plus />
              Grant access
            </button>
          )
        }
      >
        <Loaded query={grants}>
          {(all) => (
            <GrantTable
              grants={all}
              isShown={({ grantee, path }) => matches(grantee, path)}
              empty="There are no grants."
              mayRevoke={() => mayManage}
            />
          )}
        </Loaded>
      </Card>
      <Invites matches={matches} mayManage={mayManage} />
    </>
  );
}

function UserTable({ users, me }: { users: UserJson[]; me: Me }): VNode {
  const verb = me.readOnly ? 'Show' : 'Manage';
  const space = ({ usedBytes, quotaBytes }: UserJson): VNode => (
    <>
      {formatSize(usedBytes)}
      {quotaBytes !== undefined && (
        <>
          <span class="muted"> of {formatSize(quotaBytes)}</span>
          <Meter share={usedBytes / quotaBytes} />
        </>
      )}
    </>
  );
  return (
    <Table
      rows={users}
      keyOf={({ name }) => name}
      empty="No user matches."
      columns={[
        {
          title: 'Name',
          kind: 'main',
          order: (a, b) => byName(a.name, b.name),
          cell: ({ name, roles, disabled }) => (
            <span class="with-icon">
              {name}
              {roles.map((role) => (
                <Badge key={role} level="info">
                  {role}
                </Badge>
              ))}
              {disabled && <Badge level="danger">disabled</Badge>}
            </span>
          ),
        },
        {
          title: 'Stored',
          kind: 'number',
          cell: space,
          order: (a, b) => a.usedBytes - b.usedBytes,
        },
      ]}
      actions={({ name }) => (
        <button aria-label={`${verb} ${name}`} onClick={() => openUser(name, me)}>
          {verb}
        </button>
      )}
    />
  );
}

function Invites({
  matches,
  mayManage,
}: {
  matches: (...texts: string[]) => boolean;
  mayManage: boolean;
}): VNode {
  const query = useQuery('invites', {}, 10_000);
  const table = (invites: InviteJson[]): VNode => (
    <Table
      rows={invites.filter((invite) => matches(inviteeOf(invite), invite.madeBy))}
      keyOf={({ id }) => id}
      empty={invites.length > 0 ? 'No invite matches.' : 'There are none.'}
      columns={[
        {
          title: 'For',
          kind: 'main',
          cell: (invite) => (
            <>
              {inviteeOf(invite)}{' '}
              {invite.suspension !== undefined && (
                <span class="muted">It {invite.suspension}.</span>
              )}
            </>
          ),
        },
        { title: 'Used', kind: 'number', cell: ({ used, uses }) => `${used} of ${uses}` },
        { title: 'Made by', kind: 'minor', cell: ({ madeBy }) => madeBy },
        { title: 'Ends', kind: 'minor', cell: ({ expires }) => formatDateTime(expires) },
      ]}
      actions={({ id, user }) =>
        mayManage && (
          <Action
            class="risky"
            label={`Withdraw the invite for ${user ?? 'machines'}`}
            run={() => perform('withdrawInvite', { id }).then(() => 'The invite is withdrawn.')}
          >
            Withdraw
          </Action>
        )
      }
    />
  );
  const suspended = query.data?.filter((invite) => invite.suspended) ?? [];
  return (
    <>
      <Card title="Open invites">
        <Loaded query={query}>{(all) => table(all.filter((invite) => !invite.suspended))}</Loaded>
      </Card>
      {suspended.length > 0 && <Card title="Suspended invites">{table(suspended)}</Card>}
    </>
  );
}

function inviteeOf({ user, admits }: InviteJson): string {
  return user ?? (admits === 'storage' ? 'Storage-only machines' : 'Machines');
}
