import { ScanSearch } from 'lucide-preact';
import type { VNode } from 'preact';
import { plural } from '../../base/units.js';
import { act, type Status } from '../api.js';
import { parentOf } from '../format.js';
import { folderLink } from '../route.js';
import { Action } from '../ui/forms.js';
import { Badge, Card, Empty, type Level, LevelIcon, Meter } from '../ui/parts.js';

function describeMargin(tolerates: number): string {
  if (tolerates < 0) return 'Unreadable';
  return tolerates === 0 ? 'No margin' : `Survives ${tolerates} more`;
}

function levelOf(tolerates: number, { code }: Status): Level {
  if (tolerates <= 0) return 'danger';
  return tolerates < code.m ? 'warning' : 'safe';
}

export function Margins({ status, mayManage }: { status: Status; mayManage: boolean }): VNode {
  const { margins, packs, shards } = status;
  const scrub = (): Promise<string> =>
    act('scrub', {}).then(
      () => 'Every machine is checking its shards. What they find appears among the events.',
    );
  return (
    <Card
      title="Packs by margin"
      tools={
        mayManage && (
          <Action icon={ScanSearch} run={scrub}>
            Scrub
          </Action>
        )
      }
    >
      {margins.length === 0 && <Empty>Nothing is stored yet.</Empty>}
      <ul class="margins">
        {margins.map(({ tolerates, packs: count }) => (
          <li key={tolerates}>
            <LevelIcon level={levelOf(tolerates, status)} />
            <span>{describeMargin(tolerates)}</span>
            <Meter share={count / packs.total} level={levelOf(tolerates, status)} />
            <strong>{count.toLocaleString()}</strong>
          </li>
        ))}
      </ul>
      {packs.total > 0 && (
        <p class="muted">
          {plural(shards.alive, 'shard')} alive, {shards.offline.toLocaleString()} offline,{' '}
          {shards.invalid.toLocaleString()} bad
        </p>
      )}
    </Card>
  );
}

export function FilesAtRisk({ status }: { status: Status }): VNode {
  const { filesAtRisk, packs } = status;
  return (
    <Card title="Files at risk">
      {filesAtRisk.length === 0 ? (
        <Empty>
          {packs.degraded + packs.unavailable > 0
            ? 'None that you can see.'
            : 'None. All data has its full margin.'}
        </Empty>
      ) : (
        <ul class="rows">
          {filesAtRisk.map(({ path, tolerates }) => (
            <li key={path}>
              <a href={folderLink(parentOf(path))}>{path}</a>
              <Badge level={levelOf(tolerates, status)}>{describeMargin(tolerates)}</Badge>
            </li>
          ))}
        </ul>
      )}
    </Card>
  );
}
