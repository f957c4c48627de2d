/** Whether this machine and the nodes agree on the time and the protocol. */
import { describeMismatch, formatRange, overlap, PROTOCOL } from '../base/protocol-range.js';
import { listed } from '../base/text.js';
import { formatDuration, MINUTE_MS, plural, SECOND_MS } from '../base/values/units.js';
import { VERSION } from '../base/system/version.js';
import { type Finding, findingsOf, problemsOrElse } from './finding.js';
import { type RespondingNode, namesOf, type ProbeReport } from './probe-cluster.js';

/** A clock that is off by more than this gets a warning. */
const NOTABLE_SKEW_MS = 30 * SECOND_MS;
/** A clock that is off by more than this fails: Kerberos refuses it, and `status` warns of it. */
const HARMFUL_SKEW_MS = 5 * MINUTE_MS;

/** The median of the clocks is taken to be the right time. */
export function checkClocks(nodes: RespondingNode[]): Finding[] {
  const say = findingsOf('clocks');
  const clocks = [{ name: 'this machine', aheadMs: 0 }, ...nodes];
  const sorted = (nodes.length > 1 ? clocks : nodes)
    .map(({ aheadMs }) => aheadMs)
    .sort((a, b) => a - b);
  const usualMs = sorted[Math.floor(sorted.length / 2)] ?? 0;
  const wrong = clocks
    .map(({ name, aheadMs }) => ({ name, skewMs: aheadMs - usualMs }))
    .filter(({ skewMs }) => Math.abs(skewMs) > NOTABLE_SKEW_MS);
  if (wrong.length === 0)
    return [
      say.ok(
        `This machine and ${plural(nodes.length, 'node')} agree within ${formatDuration(NOTABLE_SKEW_MS)}.`,
      ),
    ];
  const result = wrong.some(({ skewMs }) => Math.abs(skewMs) > HARMFUL_SKEW_MS) ? 'fail' : 'warn';
  const described = wrong.map(
    ({ name, skewMs }) =>
      `${name} (${formatDuration(SECOND_MS * Math.round(Math.abs(skewMs) / SECOND_MS))} ${skewMs > 0 ? 'ahead' : 'behind'})`,
  );
  return [
    say[result](
      `These clocks differ from the others: ${listed(described)}. Files get wrong times, and Kerberos logins may fail.`,
      'There, run "sudo timedatectl set-ntp true". If the PC also boots Windows, have both systems keep the hardware clock in UTC.',
    ),
  ];
}

export function checkVersions(report: ProbeReport | undefined, newerSenders: string[]): Finding[] {
  const say = findingsOf('versions');
  const { nodes = [], status } = report ?? {};
  const incompatible = nodes.filter(({ protocol }) => !overlap(PROTOCOL, protocol));
  const others = nodes.filter((node) => node.version !== VERSION && !incompatible.includes(node));
  const { level = 0, waitsFor = [] } = status?.protocol ?? {};
  const oneAtATime = 'Upgrade the older ones one at a time, as docs/upgrading.md says.';
  return problemsOrElse(
    [
      incompatible[0] &&
        say.fail(
          `This release shares no protocol level with ${namesOf(incompatible)}.`,
          describeMismatch(PROTOCOL, incompatible[0].name, incompatible[0].protocol),
        ),
      newerSenders.length > 0 &&
        say.warn(
          `The datagrams of ${listed(newerSenders)} are of a later release, which this one cannot read.`,
          'If they belong to this cluster, upgrade LanStore on this machine.',
        ),
      others.length > 0 &&
        say.warn(
          `This is LanStore ${VERSION}, unlike ${listed(others.map(({ name, version }) => `${name} (${version})`))}. They work together.`,
          oneAtATime,
        ),
      waitsFor.length > 0 &&
        say.warn(
          `The cluster stays at protocol level ${level} because of ${listed(waitsFor)}.`,
          oneAtATime,
        ),
    ],
    say.ok(
      `LanStore ${VERSION} with protocol ${formatRange(PROTOCOL)}, on Node.js ${process.versions.node}.${
        nodes.length > 0 ? ' The nodes that answer run the same release.' : ''
      }`,
    ),
  );
}
