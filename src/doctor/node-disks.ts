/** Reports what running nodes say about their own disks, which a test of the folder cannot see. */
import { describeTrouble, diskRemedy } from '../node/disk/disk-messages.js';
import { type Finding, findingsOf } from './finding.js';
import type { ProbeReport } from './probe-cluster.js';

/** Covers only the nodes on this machine. Trouble is a failure if the node has stopped its log or lost files. */
export function checkNodeDisks({ nodes, status }: ProbeReport): Finding[] {
  const say = findingsOf('disk');
  const here = new Set(nodes.flatMap(({ name, isHere }) => (isHere ? name : [])));
  return (status?.nodes ?? []).flatMap(({ name, disk }) => {
    if (!disk || !here.has(name)) return [];
    const result = disk.isLogStopped || disk.kind === 'missing' ? 'fail' : 'warn';
    return say[result](describeTrouble(name, disk), diskRemedy(name, disk));
  });
}
