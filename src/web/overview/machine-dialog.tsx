import { ArrowDownToLine, Power, Trash2, Undo2 } from 'lucide-preact';
import type { VNode } from 'preact';
import { formatSize, plural } from '../../base/units.js';
import { act, type Machine } from '../api.js';
import { useCell } from '../cell.js';
import { formatShare } from '../format.js';
import { type Close, openDialog } from '../ui/dialog.js';
import { Action, openForm } from '../ui/forms.js';
import { Badge, Empty, Facts, Loaded } from '../ui/parts.js';
import { toast } from '../ui/toasts.js';
import { conditionOf, lastSeenOf } from './machine-facts.js';
import { latestStatus, wakeMachines } from './verdict.js';

const ROLES: Record<Machine['role'], string> = {
  leader: 'Leader: it orders all changes',
  voter: 'Voter: it keeps the catalog, and votes',
  learner: 'Learner: it keeps the catalog',
  storage: 'Storage only: it holds no names and no keys',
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
    <Loaded query={useCell(latestStatus)}>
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

function MachineFacts({ node }: { node: Machine }): VNode {
  const [{ word, level }, { load, scrub, multicast }] = [conditionOf(node), node];
  return (
    <Facts
      rows={[
        ['State', <Badge level={level}>{word}</Badge>],
        ['Last seen', lastSeenOf(node)],
        ['Role', ROLES[node.role]],
        ['Room', node.zone || undefined],
        ['Space', `${formatSize(node.usedBytes)} of ${formatSize(node.capacityBytes)}`],
        ['Load', load && `CPU ${formatShare(load.cpu)}, memory ${formatShare(load.memory)}`],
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

function MachineActions({
  node: { name, state, draining, drained },
  close,
}: {
  node: Machine;
  close: Close;
}): VNode {
  const drain = (): void =>
    openForm(
      `Drain ${name}?`,
      { verb: 'Drain', submit: () => act('drainNode', { name }) },
      <p>
        Its data and its seat move to the other machines, and it gets no new data. Once it is
        drained you can remove it.
      </p>,
    );
  const remove = (): void =>
    openForm(
      `Remove ${name} for good?`,
      {
        verb: 'Remove',
        isGrave: true,
        submit: async () => {
          await act('removeNode', { name });
          toast('safe', `${name} is removed.`);
          close();
        },
      },
      <p>
        {drained
          ? 'It holds no data.'
          : 'What it holds is rebuilt on the other machines, and is less safe until then. If it is only switched off, wake it instead.'}{' '}
        It can come back only with a new invite and an empty data folder.
      </p>,
    );
  return (
    <div class="tools">
      {state === 'down' && (
        <Action icon={Power} class="primary" run={() => wakeMachines([name])}>
          Wake
        </Action>
      )}
      {draining ? (
        <Action icon={Undo2} run={() => act('undrainNode', { name })}>
          Use it again
        </Action>
      ) : (
        <button onClick={drain}>
          <ArrowDownToLine />
          Drain
        </button>
      )}
      {(state === 'down' || drained) && (
        <button class="risky" onClick={remove}>
          <Trash2 />
          Remove
        </button>
      )}
    </div>
  );
}
