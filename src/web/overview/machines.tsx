import { Pin, Plus } from 'lucide-preact';
import type { TargetedKeyboardEvent, VNode } from 'preact';
import { useState } from 'preact/hooks';
import { formatSize } from '../../base/values/units.js';
import type { MachineJson, Status } from '../api.js';
import { byName, formatPercent } from '../format.js';
import { Card, Empty, Filter, Meter } from '../ui/display.js';
import { openInviteMachines } from './invite-machines.js';
import { openMachine } from './machine-dialog.js';
import { conditionOf, FULL_SHARE, lastSeenOf, spaceShareOf } from './machine-condition.js';

export function Machines({
  status: { nodes },
  mayManage,
  isDense,
}: {
  status: Status;
  mayManage: boolean;
  isDense: boolean;
}): VNode {
  const [filter, setFilter] = useState('');
  const [isAttentionOnly, setAttentionOnly] = useState(false);
  const needsAttention = (node: MachineJson): boolean => conditionOf(node).level !== 'safe';
  const isShown = (node: MachineJson): boolean =>
    (!isAttentionOnly || needsAttention(node)) &&
    [node.name, node.zone, node.role, node.version]
      .join(' ')
      .toLowerCase()
      .includes(filter.toLowerCase());
  const shown = nodes.filter(isShown).sort((a, b) => byName(a.name, b.name));
  const hasRooms = nodes.some(({ zone }) => zone !== '');
  const tools = (
    <>
      <Filter label="Find a machine" onChange={setFilter} />
      <button aria-pressed={isAttentionOnly} onClick={() => setAttentionOnly(!isAttentionOnly)}>
        Need attention ({nodes.filter(needsAttention).length})
      </button>
      {mayManage && (
        <button class="primary" onClick={openInviteMachines}>
          <Plus />
          Add machines
        </button>
      )}
    </>
  );
  return (
    <Card title="Machines" tools={tools}>
      {shown.length === 0 && <Empty>No machine matches.</Empty>}
      {[...new Set(shown.map(({ zone }) => zone))].sort(byName).map((room) => {
        const all = nodes.filter(({ zone }) => zone === room);
        return (
          <div key={room} class="room">
            {hasRooms && (
              <h3>
                {room || 'No room'}{' '}
                <span class="muted">
                  {all.filter(({ state }) => state === 'up').length} of {all.length} up
                </span>
              </h3>
            )}
            <Room
              name={room}
              nodes={shown.filter(({ zone }) => zone === room)}
              isDense={isDense}
              mayManage={mayManage}
            />
          </div>
        );
      })}
    </Card>
  );
}

/** The tiles of one room. They are a single stop for the Tab key, and the arrow keys move between them. */
function Room({
  name,
  nodes,
  isDense,
  mayManage,
}: {
  name: string;
  nodes: MachineJson[];
  isDense: boolean;
  mayManage: boolean;
}): VNode {
  const [focused, setFocused] = useState('');
  const stop = nodes.find((node) => node.name === focused) ?? nodes[0];
  return (
    <div
      class={isDense ? 'machines dense' : 'machines'}
      role="toolbar"
      aria-label={name || 'Machines'}
      onKeyDown={moveFocus}
    >
      {nodes.map((node) => (
        <button
          key={node.name}
          class={`machine ${conditionOf(node).level}`}
          tabIndex={node === stop ? 0 : -1}
          onFocus={() => setFocused(node.name)}
          onClick={() => openMachine(node.name, mayManage)}
        >
          <Tile node={node} />
        </button>
      ))}
    </div>
  );
}

function moveFocus(event: TargetedKeyboardEvent<HTMLElement>): void {
  const tiles = [...event.currentTarget.children];
  const columns = getComputedStyle(event.currentTarget).gridTemplateColumns.split(' ').length;
  const at = tiles.findIndex((tile) => tile === event.target);
  const targets: Record<string, number> = {
    ArrowLeft: at - 1,
    ArrowRight: at + 1,
    ArrowUp: at - columns,
    ArrowDown: at + columns,
    Home: 0,
    End: tiles.length - 1,
  };
  const next = tiles[targets[event.key] ?? -1];
  if (!(next instanceof HTMLElement)) return;
  event.preventDefault();
  next.focus();
}

function Tile({ node }: { node: MachineJson }): VNode {
  const { Icon, word, level } = conditionOf(node);
  const share = spaceShareOf(node);
  return (
    <>
      <span class="line">
        <strong title={node.name}>{node.name}</strong>
        <span class={`state ${level}`}>
          <Icon />
          {word}
        </span>
      </span>
      <span class="line muted">
        <span class={node.role}>{node.role}</span>
        <span>
          {node.alwaysOn && (
            <Pin class="staying" role="img" aria-label="always on">
              <title>Always on</title>
            </Pin>
          )}
          {node.version}
        </span>
      </span>
      <span
        class="gauge"
        title={`${formatSize(node.usedBytes)} of ${formatSize(node.capacityBytes)}`}
      >
        Disk <Meter share={share} level={share >= FULL_SHARE ? 'warning' : 'info'} />{' '}
        <span>{formatPercent(share)}</span>
      </span>
      {node.state === 'up' ? (
        <span class="gauge">
          Load <Meter share={node.load?.cpu ?? 0} level="unknown" />{' '}
          <span>{node.load ? formatPercent(node.load.cpu) : '–'}</span>
        </span>
      ) : (
        <span class="line">Seen {lastSeenOf(node)}</span>
      )}
    </>
  );
}
