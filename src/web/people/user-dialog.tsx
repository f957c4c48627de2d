import { Plus, X } from 'lucide-preact';
import type { VNode } from 'preact';
import { formatSize, parseUserQuota } from '../../base/values/units.js';
import type { Me, UserJson } from '../api.js';
import { formatDateTime } from '../format.js';
import { useQuery } from '../state/query.js';
import { openDialog } from '../ui/dialog.js';
import { Action, Field, TtlField, openForm, openSecretForm, Secret, perform } from '../ui/forms.js';
import { Badge, PropertyList, Loaded } from '../ui/display.js';
import { confirmStep } from '../ui/confirm.js';
import { Table } from '../ui/table.js';

/**
 * Splits only at commas and semicolons. A role with a space is then refused whole, so "not admin" cannot grant "admin".
 */
function rolesIn(typed: string): string[] {
  return typed.split(/[,;]/).flatMap((role) => role.trim() || []);
}

/** Returns the name to invite. If a user has that name already, the admin is asked whether that user is meant. */
async function inviteeFor(typed: string): Promise<string> {
  const known = await perform('findUser', { name: typed });
  if (!known) return typed;
  await confirmStep(
    {
      title: `There is a user ${known.name} already`,
      verb: `Invite a device of ${known.name}`,
      isDangerous: true,
    },
    <p>
      Whoever uses this invite gets into the account of {known.name}, with all its files and rights.
      For another person, go back and choose another name.
    </p>,
  );
  return known.name;
}

async function confirmAdmin(name: string, roles: string[]): Promise<void> {
  if (!roles.some((role) => role.toLowerCase() === 'admin')) return;
  await confirmStep(
    { title: `Make ${name} an admin?`, verb: 'Invite an admin', isDangerous: true },
    <p>An admin can read, change and remove all files, and manage all people and machines.</p>,
  );
}

/** Opens the form that invites a new user or, given a name, another device of that user. */
export function openInviteUser(name?: string): void {
  openSecretForm(
    name === undefined ? 'Invite a user' : `Invite a device of ${name}`,
    'Make an invite',
    async (typed) => {
      const user = name ?? (await inviteeFor(typed('name').trim()));
      const roles = rolesIn(typed('roles'));
      await confirmAdmin(user, roles);
      const invite = await perform('inviteUser', {
        name: user,
        roles,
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
            hasFocus
            hint="Such as ann or ann@uni.example."
          />
          <Field
            label="Roles"
            name="roles"
            hint="With commas between, such as staff, physics-101. The role admin may do everything."
          />
        </>
      )}
      <TtlField />
    </>,
  );
}

export function openUser(name: string, me: Me): void {
  openDialog(name, () => <UserDetails name={name} me={me} />);
}

function UserDetails({ name, me }: { name: string; me: Me }): VNode {
  return (
    <>
      <Loaded query={useQuery('user', { name })}>
        {(user) => <UserFacts user={user} me={me} />}
      </Loaded>
      <Devices name={name} mayManage={!me.readOnly} />
    </>
  );
}

function UserFacts({
  user: { name, roles, disabled, usedBytes, quotaBytes, principal },
  me,
}: {
  user: UserJson;
  me: Me;
}): VNode {
  const addRole = (): void =>
    openForm(
      `Give ${name} a role`,
      {
        verb: 'Add',
        submit: (typed) => perform('setRole', { name, role: typed('role').trim(), holds: true }),
      },
      <Field
        label="Role"
        name="role"
        required
        hasFocus
        hint="Such as physics-101. The role admin may do everything."
      />,
    );
  const setQuota = (): void =>
    openForm(
      `The quota of ${name}`,
      { verb: 'Save', submit: (typed) => perform('setQuota', { name, quota: typed('quota') }) },
      <Field
        label="Quota"
        name="quota"
        required
        hasFocus
        suggestions={['none', 'default']}
        parse={parseUserQuota}
        hint="A size such as 50G, none, or default for the cluster's setting."
      />,
    );
  const disable = (): void =>
    openForm(
      `Disable ${name}?`,
      {
        verb: 'Disable',
        isDangerous: true,
        submit: () => perform('setUserState', { name, disabled: true }),
      },
      <p>
        {name === me.name
          ? 'This is your own account. You are signed out, and only another admin can enable it again.'
          : 'All their devices, tokens and links stop working within seconds. Their files stay.'}
      </p>,
    );
  const takeRole = async (role: string): Promise<void> => {
    if (role === 'admin' && name === me.name)
      await confirmStep(
        { title: 'Give up your own role admin?', verb: 'Give it up', isDangerous: true },
        <p>You will lose this page and the settings. Only another admin can give the role back.</p>,
      );
    await perform('setRole', { name, role, holds: false });
  };
  const roleList = me.readOnly ? (
    roles.join(', ') || 'none'
  ) : (
    <span class="with-icon">
      {roles.map((role) => (
        <Action
          key={role}
          class="chip"
          icon={X}
          label={`Take away the role ${role}`}
          run={() => takeRole(role)}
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
      <PropertyList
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
      {!me.readOnly && (
        <div class="tools start">
          <button onClick={setQuota}>Set the quota</button>
          {!disabled && <button onClick={() => openInviteUser(name)}>Invite a device</button>}
          {disabled ? (
            <Action run={() => perform('setUserState', { name, disabled: false })}>Enable</Action>
          ) : (
            <button class="risky" onClick={disable}>
              Disable
            </button>
          )}
        </div>
      )}
    </>
  );
}

function Devices({ name, mayManage }: { name: string; mayManage: boolean }): VNode {
  const disable = (id: number, device: string): void =>
    openForm(
      `Disable ${device}?`,
      {
        verb: 'Disable',
        isDangerous: true,
        submit: () => perform('setDeviceState', { id, disabled: true }),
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
            { title: 'Since', kind: 'minor', cell: ({ created }) => formatDateTime(created) },
          ]}
          actions={({ id, name: device, disabled }) =>
            mayManage &&
            (disabled ? (
              <Action
                label={`Enable the device ${device}`}
                run={() => perform('setDeviceState', { id, disabled: false })}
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
            ))
          }
        />
      )}
    </Loaded>
  );
}
