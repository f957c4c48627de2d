/** The page on when files can be read: now, through the week, and what would make more of them readable. */
import { Power } from 'lucide-preact';
import type { VNode } from 'preact';
import { listed } from '../../base/text.js';
import { formatShare, formatTarget } from '../../base/values/availability-values.js';
import { plural } from '../../base/values/units.js';
import {
  describeNeeded,
  describeOpenHours,
  describeOrigin,
  describeReadable,
  NO_RECORD_YET,
} from '../../base/availability-words.js';
import type { Report, Status } from '../api.js';
import { wakeMachines } from '../overview/verdict.js';
import { useQuery } from '../state/query.js';
import { availabilityLink } from '../state/route.js';
import { Card, Empty, Figures, Loaded, Notice, PageHead, WithCommands } from '../ui/display.js';
import { Action } from '../ui/forms.js';
import { Policies } from './policies.js';
import { Week } from './week.js';

/** A report is costly for the leader, and its week changes only once an hour. */
const POLL_MS = 10_000;

export function AvailabilityPage({
  path,
  status,
  mayManage,
}: {
  path: string;
  status: Status | undefined;
  mayManage: boolean;
}): VNode {
  const query = useQuery('availability', { path }, POLL_MS);
  const policy = query.data?.policy;
  return (
    <>
      <PageHead
        title={path === '/' ? 'Availability' : `Availability of ${path}`}
        tools={path !== '/' && <a href={availabilityLink('/')}>Show all files</a>}
      >
        A file can be read while enough of its machines are on.
        {policy &&
          path !== '/' &&
          ` The policy is ${policy.available} (${describeOrigin(policy)}).`}
      </PageHead>
      <Loaded query={query}>
        {(report) => (
          <>
            <Shares report={report} />
            <Advice report={report} mayManage={mayManage} />
            <WeekCard report={report} />
            <Policies path={path} always={status?.always} mayManage={mayManage} />
          </>
        )}
      </Loaded>
    </>
  );
}

function Shares({ report }: { report: Report }): VNode {
  const { files, hours, alwaysOn } = report;
  const isKnown = hours !== undefined && files.total > 0;
  const shown = (share: number | undefined): string =>
    isKnown && share !== undefined ? formatShare(share) : 'Not known yet';
  return (
    <Figures
      figures={[
        [
          'Readable now',
          files.total === 0 ? 'No files yet' : formatShare(1 - files.unreadable / files.total),
          `${files.isEstimate ? 'About ' : ''}${(files.total - files.unreadable).toLocaleString()} of ${plural(files.total, 'file')}`,
        ],
        ['In the open hours', shown(report.readableInHours), describeTarget(report)],
        [
          'At other times',
          hours === 'always' ? 'Always open' : shown(report.readableOtherwise),
          `${plural(report.recordedDays, 'day')} on record`,
        ],
        [
          'Always on',
          plural(alwaysOn.length, 'machine'),
          listed(alwaysOn, 6) || 'None is known to stay on',
        ],
      ]}
    />
  );
}

/** The share above this text looks back and the verdict looks ahead, so the text says so where they disagree. */
function describeTarget({ target, meetsTarget, readableInHours }: Report): string {
  const goal = formatTarget(target);
  if (meetsTarget === undefined) return `The target is ${goal}`;
  if (readableInHours === undefined || readableInHours >= target === meetsTarget)
    return `The target of ${goal} is ${meetsTarget ? 'met' : 'not met'}`;
  return `So far. The cluster expects to ${meetsTarget ? 'meet' : 'miss'} its target of ${goal}`;
}

function Advice({ report, mayManage }: { report: Report; mayManage: boolean }): VNode {
  const { files, needed, policy, advice, meetsTarget } = report;
  return (
    <>
      {files.unreadable > 0 && (
        <Notice level="danger">
          <p>
            Now {describeReadable(files)}.{needed && ` Switch on ${describeNeeded(needed)}.`}
          </p>
          {needed && mayManage && (
            <p>
              <Action icon={Power} run={() => wakeMachines(needed.of.slice(0, needed.count))}>
                Wake them
              </Action>
            </p>
          )}
        </Notice>
      )}
      {policy.lacks !== undefined && (
        <Notice level="warning">
          <WithCommands text={policy.lacks} />
        </Notice>
      )}
      {advice.map((text, at) => (
        <Notice key={text} level={at === 0 && meetsTarget === false ? 'warning' : 'info'}>
          <WithCommands text={text} />
        </Notice>
      ))}
    </>
  );
}

function WeekCard({ report }: { report: Report }): VNode {
  const hasRecord = report.week.some(({ readable }) => readable !== undefined);
  return (
    <Card title="Readable files through the week">
      <p class="muted">Open hours: {describeOpenHours(report)}.</p>
      {!hasRecord ? (
        <Empty>{NO_RECORD_YET}</Empty>
      ) : report.files.total === 0 ? (
        <Empty>The week is shown once there are files.</Empty>
      ) : (
        <Week report={report} />
      )}
    </Card>
  );
}
