/** Trouble with a node's disk in plain words, for the status, the events and the node's own log. */
import { listed } from '../../base/text.js';
import type { DiskFault } from '../../protocol/disk.js';

const MAX_DESCRIBED = 4;

/** The words for each fault, in the singular and the plural. */
const STATES: Record<DiskFault['kind'], [string, string]> = {
  full: ['is full', 'are full'],
  'read-only': ['takes no writes', 'take no writes'],
  failing: ['is failing', 'are failing'],
  slow: ['is slow or hangs', 'are slow or hang'],
  missing: ["has lost the node's files", "have lost the nodes' files"],
};

/** `The disk of pc-03 is full`, with no full stop. */
export function diskHeadline(node: string, { kind }: DiskFault): string {
  return `The disk of ${node} ${STATES[kind][0]}`;
}

/** The headline, the file, the effect and the remedy. */
export function describeDisk(node: string, fault: DiskFault): string {
  return `${describeTrouble(node, fault)} ${diskRemedy(node, fault)}`;
}

/** Like `describeDisk`, without the remedy. */
export function describeTrouble(node: string, fault: DiskFault): string {
  return `${diskHeadline(node, fault)}${evidenceOf(fault)}. ${effectOf(fault)}`;
}

export function diskRemedy(node: string, { kind, errno, file }: DiskFault): string {
  if (errno === 'EACCES' || errno === 'EPERM')
    return `Give the data folder on ${node} back to the node's user, with the right to read and write all in it.`;
  const replace = `If the disk is bad, run "lanstore node remove ${node}" and join again with a new one.`;
  switch (kind) {
    case 'full':
      return `Free some disk on ${node}: it goes on by itself.`;
    case 'read-only':
      return `Check the file system on ${node} and mount it for writing: the node goes on by itself. ${replace}`;
    case 'failing':
      return `Look at the kernel's log and the SMART data on ${node}. ${replace}`;
    case 'slow':
      return `See what else uses the disk on ${node}, and look at the kernel's log. ${replace}`;
    case 'missing': {
      // The log is the first to be missed, also when the whole folder has gone.
      const otherwise =
        file === 'log.db'
          ? `If only log.db is gone, make an empty file of that name and restart ${node}, which then mends it. If the other files are gone too`
          : 'If they are gone';
      return `Put them back or mount the disk again, and restart ${node}. ${otherwise}, run "lanstore node remove ${node}" and join again with a new data folder.`;
    }
  }
}

function evidenceOf({ kind, file, errno }: DiskFault): string {
  if (kind === 'full') return '';
  const where = file === undefined ? 'its data folder' : `${file} in its data folder`;
  return kind === 'slow'
    ? `: writes to ${where} wait for seconds`
    : `: ${errno ?? 'an error'} at ${where}`;
}

function effectOf({ kind, isLogStopped }: DiskFault): string {
  if (!isLogStopped) return 'New data goes to other machines where it can.';
  return `The node serves ${kind === 'missing' ? 'what it still has' : 'reads'}, but stores nothing and does not vote.`;
}

/** A node with its disk's trouble, if it has any. */
interface NodeWithDisk {
  name: string;
  disk?: DiskFault | undefined;
}

/** `the disks of pc-03 and pc-07 are full`, for those of the nodes that have trouble. Empty if none has. */
export function summarizeDisks(nodes: NodeWithDisk[]): string {
  const kinds = new Set(nodes.flatMap(({ disk }) => disk?.kind ?? []));
  const parts = [...kinds].map((kind) => {
    const names = nodes.flatMap(({ name, disk }) => (disk?.kind === kind ? name : []));
    const [one, many] = STATES[kind];
    const who = listed(names, MAX_DESCRIBED);
    return names.length === 1 ? `the disk of ${who} ${one}` : `the disks of ${who} ${many}`;
  });
  return parts.join(', and ');
}

/** A text for each of the first few nodes with a disk fault, and one that sums up the rest. */
export function describeDisks(nodes: NodeWithDisk[]): string[] {
  const faulty = nodes.flatMap(({ name, disk }) => (disk ? { name, disk } : []));
  const rest = summarizeDisks(faulty.slice(MAX_DESCRIBED));
  return [
    ...faulty.slice(0, MAX_DESCRIBED).map(({ name, disk }) => describeDisk(name, disk)),
    ...(rest === '' ? [] : [`Also, ${rest}.`]),
  ];
}

/** The remedies for the first few nodes with a disk fault. */
export function diskRemedies(nodes: NodeWithDisk[]): string[] {
  return nodes
    .flatMap(({ name, disk }) => (disk ? diskRemedy(name, disk) : []))
    .slice(0, MAX_DESCRIBED);
}

export function hasStoppedLog({ disk }: NodeWithDisk): boolean {
  return disk?.isLogStopped ?? false;
}
