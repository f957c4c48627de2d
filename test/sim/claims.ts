/** What a status claims, read from its words as a user would read them. */
import assert from 'node:assert';
import type { ClusterStatus, Needed, NodeStatus } from '../../src/protocol/status.js';

/** What switching machines on is said to bring back. `quorum` and `names` fall short of storing a file. */
export type Gain = 'files' | 'writes' | 'names' | 'quorum' | 'shards';

export interface Advice extends Needed {
  gain: Gain;
  /** As they were read. */
  words: string;
}

export interface Claims {
  /** So many more machines can fail, and every file stays readable. */
  readable?: number;
  /** So many more can fail, and writes go on. */
  writable?: number;
  /** Writes stop if any `count` of these fail. */
  writesStop?: Needed;
  advice: Advice[];
}

const NAME = String.raw`pc-\d+`;
const SWITCH_ON = new RegExp(
  String.raw`(For room, |for a quorum, |for that, )?[Ss]witch on (?:(?:any )?(\d+) of )?(${NAME}(?:(?:, | and | or )${NAME})*)( to get some back)?`,
  'g',
);

const GROUPS: Record<string, (node: NodeStatus) => boolean> = {
  voter: ({ role }) => role === 'voter' || role === 'leader',
  machine: () => true,
  'of the machines that take data': ({ draining }) => !draining,
  'of the machines that keep the catalog': ({ role }) => role !== 'storage',
  'of the machines that have room': ({ draining, full }) => !draining && !full,
};

export function claimsOf({ verdict, warnings, nodes }: ClusterStatus): Claims {
  const allForFiles = /unreadable\. Switch on (.*?)\./.exec(warnings.join(' '))?.[1] ?? '';
  const allOff = nodes.filter(({ state, storedBytes }) => state === 'down' && storedBytes > 0);
  // A long list is cut. A user finds the rest in the warnings, or in the table of nodes.
  const headline = verdict.headline.replace(
    /(?<=unreadable: switch on ).* \(see the warnings\)/,
    allForFiles,
  );
  const advice = verdict.advice.replace(
    /(?<=Switch on )[^.]* and \d+ more(?=\.)/,
    allOff.map(({ name }) => name).join(', '),
  );
  const words = `${headline}. ${advice}`;
  const readable = Number(/any (\d+) more machines? can fail/.exec(words)?.[1] ?? 0) || undefined;
  const [, count, group] = /writes stop if (\d+) (.+?)s? fails?\./.exec(words) ?? [];
  assert(!group || GROUPS[group], `The words "${group}" are new to the simulator`);
  const isMeant = (node: NodeStatus) => node.state === 'up' && GROUPS[group](node);
  const cannotWrite = /refused|no more files fit|Too few machines have room|be written/.test(words);
  return {
    readable,
    // A verdict that is silent about writes means that they last as long as the files.
    writable: cannotWrite ? undefined : group ? Number(count) - 1 : readable,
    writesStop: group
      ? { count: Number(count), of: nodes.filter(isMeant).map(({ name }) => name) }
      : undefined,
    advice: [
      ...adviceIn(headline, /unreadable: /.test(headline) ? 'files' : gainOfWriting(words), words),
      ...adviceIn(advice, 'shards', words),
    ],
  };
}

/** The advice that comes with a refused write. */
export function adviceOfRefusal(message: string): Advice[] {
  return adviceIn(message, /also need more nodes/.test(message) ? 'quorum' : 'names', message);
}

function gainOfWriting(words: string): Gain {
  if (/Writes need more machines/.test(words)) return 'quorum';
  return /full as well/.test(words) ? 'names' : 'writes';
}

function adviceIn(text: string, gain: Gain, words: string): Advice[] {
  return [...text.matchAll(SWITCH_ON)].flatMap(([, purpose, count, list, isPartial]) => {
    const of = list.split(/, | and | or /);
    return isPartial
      ? []
      : {
          count: Number(count ?? (list.includes(' or ') ? 1 : of.length)),
          of,
          gain: purpose ? gainOfWriting(words) : gain,
          words,
        };
  });
}
