import { Plus } from 'lucide-preact';
import type { VNode } from 'preact';
import { parseHours } from '../../base/values/clock-times.js';
import { parseDays, parseUntil } from '../../base/values/dates.js';
import { isWithin } from '../../base/paths.js';
import type { ApiOutput, Me } from '../api.js';
import { byName } from '../format.js';
import { useQuery } from '../state/query.js';
import { openDialog } from '../ui/dialog.js';
import { Action, Field, openForm, Checkbox, type FieldReader, perform } from '../ui/forms.js';
import { Badge, PropertyList, Loaded } from '../ui/display.js';
import { Table } from '../ui/table.js';

type GrantJson = ApiOutput<'grants'>[number];

interface GrantTableProps {
  grants: GrantJson[];
  /** Selects the grants to show. By default all are. */
  isShown?: (grant: GrantJson) => boolean;
  /** The text to show if there are no grants at all. */
  empty: string;
  mayRevoke: (grant: GrantJson) => boolean;
}

function timesOf({ days, hours, until }: GrantJson): string {
  return [days, hours, until && `until ${until}`].filter(Boolean).join(' ');
}

function Rights({ grant }: { grant: GrantJson }): VNode {
  return (
    <>
      {grant.access} <span class="muted">{timesOf(grant)}</span>{' '}
      {!grant.inForce && <Badge>{grant.ended ? 'ended' : 'not now'}</Badge>}
    </>
  );
}

/** `isOnly` says that the grantee has no other grant on that path. */
function Revoke({ grant, isOnly }: { grant: GrantJson; isOnly: boolean }): VNode {
  const { grantee, path, access, days, hours, until } = grant;
  const what = `${access} ${timesOf(grant)}`.trim();
  const revoke = async (): Promise<string> => {
    await perform('revoke', { grantee, path, access, days, hours, until });
    return isOnly
      ? `${grantee} has no grant on ${path} now.`
      : `The grant to ${what} is revoked. ${grantee} keeps the others on ${path}.`;
  };
  return (
    <Action
      class="risky"
      label={`Revoke ${grantee} on ${path}${isOnly ? '' : `: ${what}`}`}
      run={revoke}
    >
      Revoke
    </Action>
  );
}

export function GrantTable({
  grants,
  isShown = () => true,
  empty,
  mayRevoke,
}: GrantTableProps): VNode {
  const holderOf = ({ grantee, path }: GrantJson): string => `${grantee} ${path}`;
  const counts = new Map<string, number>();
  for (const holder of grants.map(holderOf)) counts.set(holder, 1 + (counts.get(holder) ?? 0));
  return (
    <Table
      rows={grants.filter(isShown)}
      keyOf={(grant) => `${grant.access} ${timesOf(grant)} ${holderOf(grant)}`}
      empty={grants.length > 0 ? 'No grant matches.' : empty}
      columns={[
        { title: 'Path', cell: ({ path }) => path, order: (a, b) => byName(a.path, b.path) },
        {
          title: 'Who',
          cell: ({ grantee }) => grantee,
          order: (a, b) => byName(a.grantee, b.grantee),
        },
        { title: 'May', cell: (grant) => <Rights grant={grant} /> },
      ]}
      actions={(grant) =>
        mayRevoke(grant) && <Revoke grant={grant} isOnly={counts.get(holderOf(grant)) === 1} />
      }
    />
  );
}

/** Opens the form for a new grant, which asks for the path if none is given. */
export function openGrant(path: string | undefined, grantees: string[]): void {
  const submit = (typed: FieldReader): Promise<unknown> => {
    const [days, hours, until] = ['days', 'hours', 'until'].map(
      (name) => typed(name).trim() || undefined,
    );
    return perform('grant', {
      path: path ?? typed('path').trim(),
      grantee: typed('grantee'),
      access: typed('write') === '' ? 'read' : 'write',
      days,
      hours,
      until,
      add: true,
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
        hasFocus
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
      <Checkbox name="write">May also write</Checkbox>
      <fieldset>
        <legend>Only at these times, in the cluster's time zone (optional)</legend>
        <Field label="Days" name="days" placeholder="mon-fri" parse={parseDays} />
        <Field label="Hours" name="hours" placeholder="08:00-18:00" parse={parseHours} />
        <Field label="Until" name="until" placeholder="YYYY-MM-DD" parse={parseUntil} />
      </fieldset>
      <p class="muted">
        They can also read the old versions of the files that are there. What is in the trash
        already stays closed to them. Their other grants stay too.
      </p>
    </>,
  );
}

export function openAccess(path: string, me: Me): void {
  openDialog(`Access to ${path}`, () => <Access path={path} me={me} />);
}

function Access({ path, me }: { path: string; me: Me }): VNode {
  const isManager = (on: string): boolean =>
    me.roles.includes('admin') || isWithin(on, `/home/${me.name}`);
  const mayManage = (on: string): boolean => !me.readOnly && isManager(on);
  return (
    <Loaded query={useQuery('acl', { path })}>
      {({ read, write, owner, grants }) => (
        <>
          <PropertyList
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
          <GrantTable
            grants={grants}
            empty={
              isManager(path)
                ? 'There are no grants.'
                : 'No grant here is to you. Those to others are not shown.'
            }
            mayRevoke={(grant) => mayManage(grant.path)}
          />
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
