import { ArrowDownToLine, Power, Trash2, Undo2 } from 'lucide-preact';
import type { VNode } from 'preact';
import { formatSize, plural } from '../../base/values/units.js';
import { callApi, type MachineJson } from '../api.js';
import { useObservable } from '../state/observable.js';
import { formatPercent } from '../format.js';
import { type Close, openDialog } from '../ui/dialog.js';
import { Action, openForm, perform } from '../ui/forms.js';
import { Badge, Empty, PropertyList, Loaded, Notice } from '../ui/display.js';
import { toast } from '../ui/toasts.js';
import { conditionOf, lastSeenOf } from './machine-condition.js';
import { latestStatus, wakeMachines } from './verdict.js';

const ROLES: Record<MachineJson['role'], string> = {
  leader: 'Leader: it orders all changes',
  voter: 'Voter: it keeps the catalog, and votes',
  learner: 'Learner: it keeps the catalog',
  storage: 'Storage only: it holds no names and no keys',
};

const ALWAYS_ON = {
  marked: 'Yes: it runs with --always-on',
  learnt: 'Yes: the cluster has seen it stay on',
};

export function openMachine(name: string, mayManage: boolean): void {
  openDialog(name, (close) => <MachineDetails name={name} mayManage={mayManage} close={close} />);
}

function MachineDetails({
  name,
  mayManage,
  close,
}: {
  name: string;
  mayManage: boolean;
  close: Close;
}): VNode {
  return (
    <Loaded query={useObservable(latestStatus)}>
      {({ nodes }) => {
        const node = nodes.find((one) => one.name === name);
        if (!node) return <Empty>It is not in the cluster any more.</Empty>;
        return (
          <>
            <MachineFacts node={node} />
            {mayManage && <MachineActions node={node} close={close} />}
          </>
        );
      }}
    </Loaded>
  );
}

function MachineFacts({ node }: { node: MachineJson }): VNode {
  const { word, level } = conditionOf(node);
  const { load, scrub, multicast } = node;
  return (
    <PropertyList
      rows={[
        ['State', <Badge level={level}>{word}</Badge>],
        ['Replaced by', node.replacedBy],
        ['Last seen', lastSeenOf(node)],
        ['Role', ROLES[node.role]],
        ['Always on', node.alwaysOn && ALWAYS_ON[node.alwaysOn]],
        ['Room', node.zone || undefined],
        ['Space', `${formatSize(node.usedBytes)} of ${formatSize(node.capacityBytes)}`],
        ['Load', load && `CPU ${formatPercent(load.cpu)}, memory ${formatPercent(load.memory)}`],
        ['Version', node.version],
        ['Address', node.address],
        [
          'Multicast',
          multicast === undefined ? undefined : multicast ? 'arrives' : 'does not arrive',
        ],
        ['UDP offload', node.offload],
        ['Last scrub', scrub?.number ? `found ${plural(scrub.found, 'bad shard')}` : undefined],
      ]}
    />
  );
}

/** Asks the cluster what the drain or removal would bring, and then opens a form that shows the answer. */
async function openRetirement(
  name: string,
  standing: 'draining' | 'removed',
  closeMachine: Close,
): Promise<void> {
  const { warnings, notes, stopsWrites } = await perform('previewRetirement', { name, standing });
  const isRemoval = standing === 'removed';
  const submit = async (): Promise<void> => {
    const answer = await callApi(isRemoval ? 'removeNode' : 'drainNode', { name });
    for (const warning of answer.warnings)
      if (!warnings.includes(warning)) toast('warning', warning);
    if (!isRemoval) return;
    toast('safe', `${name} is removed.`);
    closeMachine();
  };
  openForm(
    isRemoval ? `Remove ${name} for good?` : `Drain ${name}?`,
    { verb: isRemoval ? 'Remove' : 'Drain', isDangerous: isRemoval || warnings.length > 0, submit },
    <>
      {warnings.map((warning) => (
        <Notice key={warning} level={stopsWrites ? 'danger' : 'warning'}>
          {warning}
        </Notice>
      ))}
      {notes.map((note) => (
        <p key={note}>{note}</p>
      ))}
    </>,
  );
}

function MachineActions({
  node: { name, state, draining, drained, replacedBy },
  close,
}: {
  node: MachineJson;
  close: Close;
}): VNode {
  const isReplaced = replacedBy !== undefined;
  return (
    <div class="tools">
      {state === 'down' && !isReplaced && (
        <Action icon={Power} class="primary" run={() => wakeMachines([name])}>
          Wake
        </Action>
      )}
      {draining || isReplaced ? (
        <Action icon={Undo2} run={() => perform('undrainNode', { name })}>
          {isReplaced ? 'It was not wiped' : 'Use it again'}
        </Action>
      ) : (
        <Action icon={ArrowDownToLine} run={() => openRetirement(name, 'draining', close)}>
          Drain
        </Action>
      )}
      {(state === 'down' || drained) && (
        <Action icon={Trash2} class="risky" run={() => openRetirement(name, 'removed', close)}>
          Remove
        </Action>
      )}
    </div>
  );
}
