import { Plus, X } from 'lucide-preact';
import type { VNode } from 'preact';
import { formatSize } from '../../base/units.js';
import { act, type User } from '../api.js';
import { formatMoment, wordsIn } from '../format.js';
import { useQuery } from '../query.js';
import { openDialog } from '../ui/dialog.js';
import { Action, Field, LifeField, openForm, openSecretForm, Secret } from '../ui/forms.js';
import { Badge, Facts, Loaded } from '../ui/parts.js';
import { Table } from '../ui/table.js';

/** With a name, for another device of that user. */
export function openInviteUser(name?: string): void {
  openSecretForm(
    name === undefined ? 'Invite a user' : `Invite a device of ${name}`,
    'Make an invite',
    async (typed) => {
      const user = name ?? typed('name').trim();
      const invite = await act('inviteUser', {
        name: user,
        roles: wordsIn(typed('roles')),
        ttl: typed('ttl'),
      });
      return (
        <>
          <Secret label={`Have ${user} run this`} text={`lanstore login ${invite}`} />
          <p class="muted">It works once, and is shown only now.</p>
        </>
      );
    },
    <>
      {name === undefined && (
        <>
          <Field
            label="Name"
            name="name"
            required
            isFirst
            hint="The name of a user who exists adds a device of theirs."
          />
          <Field
            label="Roles"
            name="roles"
            hint="Any names, with commas between. The role admin may do everything."
          />
        </>
      )}
      <LifeField />
    </>,
  );
}

export function openUser(name: string): void {
  openDialog(name, () => <UserDetails name={name} />);
}

function UserDetails({ name }: { name: string }): VNode {
  return (
    <>
      <Loaded query={useQuery('user', { name })}>{(user) => <UserFacts user={user} />}</Loaded>
      <Devices name={name} />
    </>
  );
}

function UserFacts({
  user: { name, roles, disabled, usedBytes, quotaBytes, principal },
}: {
  user: User;
}): VNode {
  const addRole = (): void =>
    openForm(
      `Give ${name} a role`,
      {
        verb: 'Add',
        submit: (typed) => act('setRole', { name, role: typed('role').trim(), holds: true }),
      },
      <Field
        label="Role"
        name="role"
        required
        isFirst
        hint="Any name. The role admin may do everything."
      />,
    );
  const setQuota = (): void =>
    openForm(
      `The quota of ${name}`,
      { verb: 'Save', submit: (typed) => act('setQuota', { name, quota: typed('quota') }) },
      <Field
        label="Quota"
        name="quota"
        required
        isFirst
        suggestions={['none', 'default']}
        hint="A size such as 50G, none, or default for the cluster's setting."
      />,
    );
  const disable = (): void =>
    openForm(
      `Disable ${name}?`,
      {
        verb: 'Disable',
        isGrave: true,
        submit: () => act('setUserState', { name, disabled: true }),
      },
      <p>All their devices, tokens and links stop working within seconds. Their files stay.</p>,
    );
  const roleList = (
    <span class="with-icon">
      {roles.map((role) => (
        <Action
          key={role}
          class="chip"
          icon={X}
          label={`Take away the role ${role}`}
          run={() => act('setRole', { name, role, holds: false })}
        >
          {role}
        </Action>
      ))}
      <button class="chip" onClick={addRole}>
        <Plus />
        Add a role
      </button>
    </span>
  );
  return (
    <>
      <Facts
        rows={[
          [
            'State',
            <Badge level={disabled ? 'danger' : 'safe'}>{disabled ? 'disabled' : 'active'}</Badge>,
          ],
          ['Roles', roleList],
          ['Stored', formatSize(usedBytes)],
          ['Quota', quotaBytes === undefined ? 'none' : formatSize(quotaBytes)],
          ['Kerberos', principal],
        ]}
      />
      <div class="tools start">
        <button onClick={setQuota}>Set the quota</button>
        <button onClick={() => openInviteUser(name)}>Invite a device</button>
        {disabled ? (
          <Action run={() => act('setUserState', { name, disabled: false })}>Enable</Action>
        ) : (
          <button class="risky" onClick={disable}>
            Disable
          </button>
        )}
      </div>
    </>
  );
}

function Devices({ name }: { name: string }): VNode {
  const disable = (id: number, device: string): void =>
    openForm(
      `Disable ${device}?`,
      {
        verb: 'Disable',
        isGrave: true,
        submit: () => act('setDeviceState', { id, disabled: true }),
      },
      <p>
        The tokens and links that were made on it stop working too. If you signed in with one of
        those, this page does as well.
      </p>,
    );
  return (
    <Loaded query={useQuery('devices', {}, 15_000)}>
      {(devices) => (
        <Table
          rows={devices.filter(({ user }) => user === name)}
          keyOf={({ id }) => id}
          empty="No device has logged in yet."
          columns={[
            {
              title: 'Device',
              kind: 'main',
              cell: (device) => (
                <>
                  {device.name} {device.disabled && <Badge level="danger">disabled</Badge>}
                </>
              ),
            },
            { title: 'Since', kind: 'minor', cell: ({ created }) => formatMoment(created) },
            {
              title: 'Actions',
              kind: 'actions',
              cell: ({ id, name: device, disabled }) =>
                disabled ? (
                  <Action
                    label={`Enable the device ${device}`}
                    run={() => act('setDeviceState', { id, disabled: false })}
                  >
                    Enable
                  </Action>
                ) : (
                  <button
                    class="risky"
                    aria-label={`Disable the device ${device}`}
                    onClick={() => disable(id, device)}
                  >
                    Disable
                  </button>
                ),
            },
          ]}
        />
      )}
    </Loaded>
  );
}
