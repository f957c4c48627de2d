import { Plus, UserPlus } from 'lucide-preact';
import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { formatSize } from '../../base/units.js';
import { act, type User } from '../api.js';
import { byName, formatMoment } from '../format.js';
import { useQuery } from '../query.js';
import { Action } from '../ui/forms.js';
import { Badge, Card, Filter, Loaded, Meter, PageHead } from '../ui/parts.js';
import { Table } from '../ui/table.js';
import { GrantTable, openGrant } from './grants.js';
import { openInviteUser, openUser } from './user-dialog.js';

export function People(): VNode {
  const [filter, setFilter] = useState('');
  const [users, grants] = [useQuery('users', {}, 10_000), useQuery('grants', {}, 30_000)];
  const matches = (...texts: string[]): boolean =>
    texts.join(' ').toLowerCase().includes(filter.toLowerCase());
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
          <button class="primary" onClick={() => openInviteUser()}>
            <UserPlus />
            Invite a user
          </button>
        }
      >
        <Loaded query={users}>
          {(all) => <UserTable users={all.filter(({ name, roles }) => matches(name, ...roles))} />}
        </Loaded>
      </Card>
      <Card
        title="Grants"
        tools={
          <button onClick={() => openGrant(undefined, [...grantees].sort(byName))}>
            <Plus />
            Grant access
          </button>
        }
      >
        <Loaded query={grants}>
          {(all) => (
            <GrantTable
              grants={all.filter(({ grantee, path }) => matches(grantee, path))}
              mayRevoke={() => true}
            />
          )}
        </Loaded>
      </Card>
      <Invites />
    </>
  );
}

function UserTable({ users }: { users: User[] }): VNode {
  const space = ({ usedBytes, quotaBytes }: User): VNode => (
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
        {
          title: 'Actions',
          kind: 'actions',
          cell: ({ name }) => (
            <button aria-label={`Manage ${name}`} onClick={() => openUser(name)}>
              Manage
            </button>
          ),
        },
      ]}
    />
  );
}

function Invites(): VNode {
  return (
    <Card title="Open invites">
      <Loaded query={useQuery('invites', {}, 10_000)}>
        {(invites) => (
          <Table
            rows={invites}
            keyOf={({ id }) => id}
            empty="There are none."
            columns={[
              {
                title: 'For',
                kind: 'main',
                cell: ({ user, admits }) =>
                  user ?? (admits === 'storage' ? 'Storage-only machines' : 'Machines'),
              },
              { title: 'Used', kind: 'number', cell: ({ used, uses }) => `${used} of ${uses}` },
              { title: 'Made by', kind: 'minor', cell: ({ madeBy }) => madeBy },
              { title: 'Ends', kind: 'minor', cell: ({ expires }) => formatMoment(expires) },
              {
                title: 'Actions',
                kind: 'actions',
                cell: ({ id, user }) => (
                  <Action
                    class="risky"
                    label={`Withdraw the invite for ${user ?? 'machines'}`}
                    run={() => act('withdrawInvite', { id }).then(() => 'The invite is withdrawn.')}
                  >
                    Withdraw
                  </Action>
                ),
              },
            ]}
          />
        )}
      </Loaded>
    </Card>
  );
}
