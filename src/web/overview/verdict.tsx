import { Power } from 'lucide-preact';
import type { VNode } from 'preact';
import { listed } from '../../base/text.js';
import type { Status } from '../api.js';
import { Observable } from '../state/observable.js';
import { formatRecent } from '../format.js';
import type { Query } from '../state/query.js';
import { Action, perform } from '../ui/forms.js';
import { type Level, LevelIcon } from '../ui/display.js';
import { toast } from '../ui/toasts.js';

/** The latest status, for dialogs, which outlive the render that opened them. */
export const latestStatus = new Observable<Query<Status>>({});

/** The verdict to show. If the last poll has failed, it says so, and never shows an old verdict as the current one. */
export function verdictOf({ data, atMs = 0, problem }: Query<Status>): {
  level: Level;
  headline: string;
  advice: string;
} {
  if (problem === undefined)
    return data?.verdict ?? { level: 'unknown', headline: 'Asking the cluster…', advice: '' };
  return {
    level: 'unknown',
    headline: data
      ? `Out of date: no answer since ${formatRecent(atMs)}`
      : 'No answer from the cluster',
    advice: data ? `${problem} The last answer was “${data.verdict.headline}”.` : problem,
  };
}

/** Without names, wakes the machines that a quorum, a file or a write needs. */
export async function wakeMachines(names?: string[]): Promise<string | undefined> {
  const { woken, skipped } = await perform('wake', { names });
  if (skipped.length > 0)
    toast(
      'warning',
      listed(
        skipped.map(({ name, reason }) => `${name}: ${reason}`),
        3,
      ),
    );
  return woken.length > 0 ? `Sent a wake-up to ${listed(woken)}.` : undefined;
}

export function Verdict({ query, mayManage }: { query: Query<Status>; mayManage: boolean }): VNode {
  const { level, headline, advice } = verdictOf(query);
  const status = query.problem === undefined ? query.data : undefined;
  return (
    <header class={`verdict ${level}`}>
      <LevelIcon level={level} />
      <div role="status">
        <h1>{headline}</h1>
        {advice !== '' && <p>{advice}</p>}
        {status?.stale && <p>This comes from a machine that has no leader, and may be behind.</p>}
      </div>
      <div class="tools">
        {mayManage && (status?.needed.quorum ?? status?.needed.files ?? status?.needed.writes) && (
          <Action icon={Power} class="primary" run={() => wakeMachines()}>
            Wake them
          </Action>
        )}
        {status && <small class="live">Live, {formatRecent(query.atMs ?? 0)}</small>}
      </div>
    </header>
  );
}

/** The verdict in one line, for the pages other than the overview. */
export function VerdictLine({ query }: { query: Query<Status> }): VNode {
  const { level, headline } = verdictOf(query);
  return (
    <a class={`verdict-line ${level}`} href="#/overview">
      <LevelIcon level={level} />
      {headline}
    </a>
  );
}
