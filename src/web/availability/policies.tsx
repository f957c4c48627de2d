/** The folders that have a policy, and the forms that set and unset one after showing the costs. */
import { Plus } from 'lucide-preact';
import type { VNode } from 'preact';
import {
  AVAILABLE,
  MAX_POLICY_MARGIN,
  parseMargin,
} from '../../base/values/availability-values.js';
import { formatSize, plural } from '../../base/values/units.js';
import { describeAlways, describeOrigin, POLICY_MEANINGS } from '../../base/availability-words.js';
import { type ApiInput, type ApiOutput, callApi, type Policy, type Status } from '../api.js';
import { useQuery } from '../state/query.js';
import { availabilityLink } from '../state/route.js';
import { confirmStep } from '../ui/confirm.js';
import { Badge, Card, Loaded, Notice, PropertyList } from '../ui/display.js';
import { Action, Field, type FieldReader, openForm } from '../ui/forms.js';
import { Table } from '../ui/table.js';
import { toast } from '../ui/toasts.js';

const POLL_MS = 15_000;

type PolicyChange = ApiInput<'changePolicy'>;

export function Policies({
  path,
  always,
  mayManage,
}: {
  path: string;
  always: Status['always'];
  mayManage: boolean;
}): VNode {
  const tools = mayManage && (
    <button class="primary" onClick={() => openPolicy(path === '/' ? '' : path)}>
      <Plus />
      Set a policy
    </button>
  );
  return (
    <Card title="Folder policies" tools={tools}>
      <p class="muted">A policy holds for all below its folder. The default is open-hours.</p>
      {always && (
        <Notice level={levelOf(always)}>
          Folders with the policy always: {describeAlways(always)}.
        </Notice>
      )}
      <Loaded query={useQuery('policies', {}, POLL_MS)}>
        {(policies) => (
          <Table
            rows={policies}
            keyOf={(policy) => policy.path}
            empty="No folder that you may read has a policy of its own."
            columns={[
              { title: 'Folder', kind: 'main', cell: (policy) => <FolderCell policy={policy} /> },
              {
                title: 'Least margin',
                kind: 'minor',
                cell: ({ margin }) => plural(margin, 'failure'),
              },
              { title: 'Code', kind: 'minor', cell: ({ code }) => `${code.k}+${code.m}` },
              { title: 'Size', kind: 'minor', cell: ({ bytes }) => formatSize(bytes) },
            ]}
            actions={(policy) =>
              mayManage && (
                <>
                  <button
                    aria-label={`Change the policy of ${policy.path}`}
                    onClick={() => openPolicy(policy.path, policy)}
                  >
                    Change
                  </button>{' '}
                  <Action label={`Unset the policy of ${policy.path}`} run={() => unset(policy)}>
                    Unset
                  </Action>
                </>
              )
            }
          />
        )}
      </Loaded>
    </Card>
  );
}

function levelOf({
  tolerates,
  writable,
  bytesLeft,
}: NonNullable<Status['always']>): 'danger' | 'warning' | 'safe' {
  if (tolerates <= 0 || !writable) return 'danger';
  return bytesLeft > 0 ? 'warning' : 'safe';
}

function FolderCell({ policy: { path, available, lacks } }: { policy: Policy }): VNode {
  return (
    <>
      <a href={availabilityLink(path)}>{path}</a>{' '}
      <Badge level={lacks === undefined ? 'info' : 'warning'}>{available}</Badge>
      {lacks !== undefined && <small>Not kept. {lacks}</small>}
    </>
  );
}

/** Opens the form for a folder's policy. `present` is the one that holds there now, if that is known. */
export function openPolicy(path: string, present?: Policy): void {
  let costs: ApiOutput<'previewPolicy'> | undefined;
  const changeOf = (typed: FieldReader): PolicyChange => ({
    path: present ? path : typed('path'),
    policy: {
      available: AVAILABLE.find((one) => one === typed('available')),
      margin: typed('margin').trim() === '' ? undefined : parseMargin(typed('margin')),
    },
  });
  const preview = async (typed: FieldReader): Promise<string[]> => {
    costs = (await callApi('previewPolicy', changeOf(typed))).result;
    return [];
  };
  const submit = async (typed: FieldReader): Promise<void> => {
    if (costs) toast('safe', await confirmAndChange(changeOf(typed), costs));
  };
  const marginNow = present ? `It is ${present.margin} now. ` : '';
  openForm(
    present ? `The policy of ${path}` : 'Set a policy',
    { verb: 'Show the costs', preview, submit },
    <>
      {!present && (
        <Field
          label="Folder"
          name="path"
          defaultValue={path}
          hint="Such as /courses."
          required
          hasFocus
        />
      )}
      <fieldset class="choices">
        <legend>The files are to be</legend>
        {AVAILABLE.toReversed().map((one) => (
          <label key={one} class="tick">
            <input
              type="radio"
              name="available"
              value={one}
              defaultChecked={one === (present?.available ?? 'always')}
            />
            <span>
              <strong>{one}</strong>: {POLICY_MEANINGS[one]}
            </span>
          </label>
        ))}
      </fieldset>
      <Field
        label="Margin"
        name="margin"
        inputMode="numeric"
        hint={`The fewest failures that a write must survive, from 1 to ${MAX_POLICY_MARGIN}. ${marginNow}If it is empty, the cluster chooses.`}
      />
    </>,
  );
}

async function unset({ path }: Policy): Promise<string> {
  return confirmAndChange({ path }, (await callApi('previewPolicy', { path })).result);
}

/** Shows the costs, and makes the change if the user agrees. It returns the message of success. */
async function confirmAndChange(
  change: PolicyChange,
  { policy, notes, warnings }: ApiOutput<'previewPolicy'>,
): Promise<string> {
  const outcome = change.policy
    ? policy.available
    : `${policy.available} (${describeOrigin(policy)})`;
  await confirmStep(
    {
      title: `Give ${policy.path} the policy ${outcome}?`,
      verb: change.policy ? 'Set the policy' : 'Unset the policy',
      isDangerous: warnings.length > 0,
    },
    <>
      {warnings.map((warning) => (
        <Notice key={warning} level="warning">
          {warning}
        </Notice>
      ))}
      {notes.map((note) => (
        <p key={note}>{note}</p>
      ))}
    </>,
  );
  const answer = await callApi('changePolicy', change);
  for (const warning of answer.warnings) if (!warnings.includes(warning)) toast('warning', warning);
  return `${policy.path} now has the policy ${outcome}.`;
}

/** The policy that holds for a folder, for its details. It stays empty where the cluster has no policies. */
export function FolderPolicy({
  path,
  mayManage,
}: {
  path: string;
  mayManage: boolean;
}): VNode | null {
  const { data: policy } = useQuery('policy', { path }, POLL_MS);
  if (!policy) return null;
  return (
    <PropertyList
      rows={[
        [
          'Policy',
          <>
            <strong>{policy.available}</strong> ({describeOrigin(policy)})
            <small>
              {policy.lacks === undefined
                ? POLICY_MEANINGS[policy.available]
                : `Not kept. ${policy.lacks}`}
            </small>
            <div class="tools start">
              <a href={availabilityLink(path)}>When it can be read</a>
              {mayManage && (
                <button class="chip" onClick={() => openPolicy(path, policy)}>
                  Change the policy
                </button>
              )}
            </div>
          </>,
        ],
      ]}
    />
  );
}
