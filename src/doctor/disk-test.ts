/** Tests a folder's disk. Every call here may block for good, so only `disk-process.ts` runs it. */
import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { errnoOf, messageOf } from '../base/errors.js';
import { KIB, MIB } from '../base/limits.js';
import { listed } from '../base/text.js';
import { formatSize } from '../base/values/units.js';
import { defaultReserveBytes } from '../persist/shards/shard-store.js';
import { type Finding, findingsOf, problemsOrElse } from './finding.js';

/** With less free space, or fewer free inodes, the disk counts as full. */
const MIN_FREE_BYTES = 64 * MIB;
const MIN_FREE_FILES = 1000;
const SLOW_SYNC_MS = 250;
const SYNCS = 3;
const SYNCED_BYTES = 64 * KIB;
/** The files that the doctor reads later, and those that a node must be able to write. */
const OWN_FILES = [
  'node.json',
  'network.json',
  'profile.json',
  'bulletin',
  'log.db',
  'log.db-wal',
  'catalog.db',
  'catalog.db-wal',
  'shards',
];

const IN_MEMORY = 'is kept in memory, so a restart loses all of it';
const REMOTE = 'is on a network share, where locks and syncs cannot be relied on';
const NO_JOURNAL =
  'has no journal and no owners, so a power cut can damage it and anyone can read the keys';
/** The file systems that are unfit for a node, by their magic number in Linux's statfs. */
const UNSUITABLE = new Map<number, [name: string, why: string, result: 'warn' | 'fail']>([
  [0x01021994, ['tmpfs', IN_MEMORY, 'fail']],
  [0x858458f6, ['ramfs', IN_MEMORY, 'fail']],
  [0x6969, ['NFS', REMOTE, 'fail']],
  [0xff534d42, ['CIFS', REMOTE, 'fail']],
  [0xfe534d42, ['SMB', REMOTE, 'fail']],
  [0x01021997, ['9p', REMOTE, 'fail']],
  [0x4d44, ['FAT', NO_JOURNAL, 'fail']],
  [0x2011bab0, ['exFAT', NO_JOURNAL, 'fail']],
  [0x65735546, ['FUSE', 'is served by a program, which may ignore syncs', 'warn']],
  [
    0x794c7630,
    ['overlayfs', 'is on an overlay, which containers and live systems throw away', 'warn'],
  ],
]);

export interface DiskTask {
  folder: string;
  /** False for a client's home, which holds only a cache and a journal and so has laxer requirements. */
  isForNode: boolean;
}

const say = findingsOf('disk');

export function testDisk({ folder, isForNode }: DiskTask): Finding[] {
  const place = nearestExisting(folder);
  if (!fs.statSync(place).isDirectory())
    return [say.fail(`${place} is not a folder.`, 'Name a folder with --data.')];
  const { type, bsize, blocks, bavail, files, ffree } = fs.statfsSync(place);
  const [name, why, result] = (process.platform === 'linux' && UNSUITABLE.get(type >>> 0)) || [];
  const freeBytes = bsize * bavail;
  const reserveBytes = defaultReserveBytes(bsize * blocks);
  const freeSpace = `Free some of the disk${isForNode ? ', or move the data folder to a larger one' : ''}.`;
  const syncMs = timeSyncs(place, isForNode);
  const isWritable = typeof syncMs === 'number';
  return problemsOrElse(
    [
      result &&
        say[isForNode ? result : 'warn'](
          `${folder} ${why ?? ''} (${name ?? ''}).`,
          `Put ${isForNode ? 'the data folder' : 'LANSTORE_HOME'} on a local disk with ext4, XFS, Btrfs or ZFS.`,
        ),
      blocks > 0 &&
        (freeBytes < MIN_FREE_BYTES
          ? say.fail(`The disk of ${folder} is full: ${formatSize(freeBytes)} is free.`, freeSpace)
          : isForNode &&
            freeBytes <= reserveBytes &&
            say.warn(
              `The disk of ${folder} has ${formatSize(freeBytes)} free, and by default a node leaves ${formatSize(reserveBytes)} to the PC's owner. It takes no shards.`,
              `${freeSpace} Or lower --reserve.`,
            )),
      files > 0 &&
        ffree < MIN_FREE_FILES &&
        say.fail(
          `The disk of ${folder} has room for only ${ffree} more files.`,
          `See "df -i". ${freeSpace}`,
        ),
      !isWritable && syncMs,
      isWritable &&
        syncMs > SLOW_SYNC_MS &&
        say.warn(
          `A sync in ${place} takes ${Math.round(syncMs)} ms, and every write waits for one.`,
          'See whether the disk is busy or failing ("sudo smartctl -a DEVICE"), or use an SSD.',
        ),
      place === folder && checkOwners(folder),
      isForNode && checkLog(folder),
    ],
    say.ok(
      `${folder}${place === folder ? '' : ' does not exist yet. Its disk'} has ${formatSize(freeBytes)} free, and a write with its sync takes ${isWritable ? syncMs.toFixed(1) : ''} ms.`,
    ),
  );
}

function nearestExisting(folder: string): string {
  let place = folder;
  while (!fs.existsSync(place) && dirname(place) !== place) place = dirname(place);
  return place;
}

/** Returns the median time of a few synced writes in milliseconds, or a finding that says why they failed. */
function timeSyncs(place: string, isForNode: boolean): number | Finding {
  const path = join(place, `.doctor-${randomBytes(6).toString('hex')}`);
  try {
    const file = fs.openSync(path, 'wx', 0o600);
    try {
      // The file is unlinked at once, so that nothing is left behind if this process is killed.
      if (process.platform !== 'win32') fs.rmSync(path);
      const timesMs = Array.from({ length: SYNCS }, () => {
        const startMs = performance.now();
        fs.writeFileSync(file, randomBytes(SYNCED_BYTES));
        fs.fsyncSync(file);
        return performance.now() - startMs;
      });
      return timesMs.sort((a, b) => a - b)[SYNCS >> 1] ?? 0;
    } finally {
      fs.closeSync(file);
      fs.rmSync(path, { force: true });
    }
  } catch (error) {
    const errno = errnoOf(error);
    if (isForNode && errno === 'EACCES' && fs.statSync(place).uid !== process.getuid?.())
      return say.skip(
        `${place} belongs to another user, so writing was not tested.`,
        'Run "sudo lanstore doctor".',
      );
    return say.fail(
      `Cannot write and sync in ${place}: ${errno ?? messageOf(error)}.`,
      errno === 'EACCES'
        ? "Give the folder's owner the right to write to it, with chmod u+rwx."
        : errno === 'ENOSPC' || errno === 'EDQUOT'
          ? 'Free some of the disk, or raise the quota.'
          : 'Mount the disk for writing. If it went read-only by itself, "sudo dmesg" says why.',
    );
  }
}

/**
 * Reports a missing log. A node that is still joining has keys and no log yet, but then it has neither shards nor a
 * catalog.
 */
function checkLog(folder: string): Finding | false {
  const has = (name: string): boolean => fs.existsSync(join(folder, name));
  const hasRun = has('node.json') && (has('catalog.db') || has('shards'));
  return (
    hasRun &&
    !has('log.db') &&
    !has('log.db.next') &&
    say.fail(
      `${join(folder, 'log.db')} is missing, and the node cannot work without it.`,
      'Put it back, or make an empty file of that name, which the node mends. Then restart the node.',
    )
  );
}

/**
 * Reports files that the folder's owner does not own. The write test misses those when the doctor runs as root, who may
 * write anywhere.
 */
function checkOwners(folder: string): Finding | false {
  const { uid } = fs.statSync(folder);
  const foreign = OWN_FILES.filter((name) => {
    const path = join(folder, name);
    try {
      // The doctor reads these files later. Reading them here first makes a hang hit this process instead.
      if (name.endsWith('.json')) fs.readFileSync(path);
      return fs.statSync(path).uid !== uid;
    } catch {
      return false;
    }
  });
  return (
    uid !== 0 &&
    foreign.length > 0 &&
    say.fail(
      `In ${folder}, ${listed(foreign)} ${foreign.length > 1 ? 'do' : 'does'} not belong to the folder's owner, as happens after a run with sudo.`,
      'In that folder, run "sudo chown -R --reference=. .".',
    )
  );
}
