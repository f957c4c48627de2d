import { ScanSearch } from 'lucide-preact';
import type { VNode } from 'preact';
import { plural } from '../../base/values/units.js';
import type { Status } from '../api.js';
import { parentOf } from '../format.js';
import { folderLink } from '../state/route.js';
import { Action, perform } from '../ui/forms.js';
import { Badge, Card, Empty, type Level, LevelIcon, Meter } from '../ui/display.js';

function describeMargin(tolerates: number): string {
  if (tolerates < 0) return 'Unreadable';
  return tolerates === 0 ? 'No margin' : `Survives ${tolerates} more`;
}

function levelOf(tolerates: number, { code }: Status): Level {
  if (tolerates <= 0) return 'danger';
  return tolerates < (code.margin ?? code.m) ? 'warning' : 'safe';
}

export function Margins({ status, mayManage }: { status: Status; mayManage: boolean }): VNode {
  const { margins, packs, shards } = status;
  const scrub = (): Promise<string> =>
    perform('scrub', {}).then(
      () =>
        'Every machine that is up is checking its shards. What they find appears among the events.',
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
          A file is readable while all its packs are. {plural(shards.alive, 'shard')} alive,{' '}
          {shards.offline.toLocaleString()} offline, {shards.invalid.toLocaleString()} bad
        </p>
      )}
    </Card>
  );
}

/**
 * The text for an empty list of files at risk. The list has only files that have lost shards, so this names any other
 * risk that the margins or the verdict show.
 */
function describeUnlisted(status: Status): string {
  const { packs, margins, code, tolerates, lostOldPacks = 0 } = status;
  const [least] = margins;
  const margin = code.margin ?? code.m;
  const which = margins.length > 1 ? 'Some files' : 'All files';
  if (status.filesAtRiskCapped)
    return 'None found among the first files that you can see. There are too many to check them all.';
  if (packs.degraded + packs.unavailable > 0) return 'None found among the files that you can see.';
  if (status.recounting) return 'Shards have gone, and the files are being counted.';
  if (least?.tolerates === 0)
    return `${which} are stored without parity: one failed disk can lose them.`;
  if (least && least.tolerates < margin)
    return `No shard is missing, but ${which.toLowerCase()} can bear only ${plural(least.tolerates, 'failure')}, and new data ${margin}.`;
  if (least && tolerates < least.tolerates)
    return `No shard is missing, but the catalog, which all files need, can bear ${plural(tolerates, 'failure')}.`;
  if (lostOldPacks > 0) return 'No present file. Some old versions or removed files are lost.';
  return least ? 'None. All files can be read, and have their full margin.' : 'None.';
}

export function FilesAtRisk({ status }: { status: Status }): VNode {
  const { filesAtRisk } = status;
  return (
    <Card title="Files at risk">
      {filesAtRisk.length === 0 ? (
        <Empty>{describeUnlisted(status)}</Empty>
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
