/**
 * Judges this node's disk by how its reads, writes and syncs go, and probes it to learn when a fault is over.
 *
 * `DiskHealth` owns the present fault of the shard store. The rest of the node uses the store through its wrapper, so
 * that it sees every stall and error. It counts time in ticks, so a suspended process does not blame its disk.
 */
import { hasCode } from '../../base/errors.js';
import { SECOND_MS } from '../../base/values/units.js';
import { diskErrorOf } from '../../persist/disk-errors.js';
import type { ShardStore } from '../../persist/shards/shard-store.js';
import type { DiskFault } from '../../protocol/disk.js';
import { Job, type Worker, type WorkerParts } from '../worker.js';
import { describeDisk } from './disk-messages.js';

const PROBE_SECONDS = 5;
/** A disk is slow once it has stalled in this many seconds of the window, and until a whole window has no stall. */
const MIN_STALLED_SECONDS = 5;
const STALL_WINDOW_SECONDS = 30;
/** A write that takes this long is stalled even while others pass it. */
const MAX_WRITE_SECONDS = 10;
/** For so long after its last error, a disk counts as failing. */
export const FAILING_SECONDS = 300;

export interface DiskParts extends WorkerParts {
  shards: ShardStore;
  name?: string | undefined;
  /** The fault that the log or the catalog has met. It comes from `LogDisk`, which outlives a run of the node. */
  logFault?: (() => DiskFault | undefined) | undefined;
  /** How long the present sync of the log has taken so far. */
  logWaitMs?: () => number;
}

export class DiskHealth implements Worker {
  readonly job: Job;
  /** The shard store for the rest of the node. It reports every wait and error to this class. */
  readonly shards: ShardStore;
  /** Whether shards are gone, and the catalog has not been told of all of them yet. */
  isMissingShards = false;
  /** When each write that is under way began. */
  readonly #writes = new Set<{ second: number }>();
  #second = 0;
  #lastDoneSecond = 0;
  #stalledSeconds: number[] = [];
  #slowFile: string | undefined;
  /** A fault that refuses writes, such as a full disk. It lasts until a probe passes. */
  #refusal: DiskFault | undefined;
  #failure: { fault: DiskFault; untilSecond: number } | undefined;
  #scanned: Promise<void> | undefined;
  #isScanned = false;
  #logged: DiskFault['kind'] | undefined;

  constructor(private readonly parts: DiskParts) {
    const { shards } = parts;
    this.job = new Job(parts, 'disk-probe', 'Cannot probe the disk');
    this.shards = {
      scan: () => (this.#scanned = shards.scan().then(() => void (this.#isScanned = true))),
      list: () => shards.list(),
      space: () => shards.space(),
      findChanges: () => shards.findChanges(),
      probe: (writes) => shards.probe(writes),
      write: (...write) => this.#notingFaults(this.#timed(shards.write(...write)), true),
      read: (...read) => this.#notingFaults(shards.read(...read), false),
      remove: (shard) => this.#notingFaults(shards.remove(shard), true),
    };
  }

  /** The worst fault that the disk has now. */
  get fault(): DiskFault | undefined {
    const ofLog = this.parts.logFault?.();
    return ofLog?.isLogStopped ? ofLog : (this.#shardFault ?? ofLog);
  }

  get #shardFault(): DiskFault | undefined {
    const file = this.#slowFile;
    const slow =
      file === undefined ? undefined : { kind: 'slow' as const, file, isLogStopped: false };
    return this.#refusal ?? this.#failure?.fault ?? slow;
  }

  tick(second: number): void {
    const isLogStalled = (this.parts.logWaitMs?.() ?? 0) >= SECOND_MS;
    this.#second = second;
    this.#judgeSpeed(isLogStalled ? 'log.db' : this.#areWritesStalled() ? 'shards' : undefined);
    if (this.#second > (this.#failure?.untilSecond ?? Infinity)) this.#failure = undefined;
    if (second % PROBE_SECONDS === 1) this.job.start(() => this.#probe());
    this.#logChange();
  }

  #areWritesStalled(): boolean {
    const [oldest] = this.#writes;
    if (!oldest) return false;
    const waitingSince = Math.max(oldest.second, this.#lastDoneSecond);
    return this.#second - waitingSince > 1 || this.#second - oldest.second > MAX_WRITE_SECONDS;
  }

  #judgeSpeed(stalledFile: string | undefined): void {
    if (stalledFile !== undefined) this.#stalledSeconds.push(this.#second);
    this.#stalledSeconds = this.#stalledSeconds.filter(
      (second) => this.#second - second < STALL_WINDOW_SECONDS,
    );
    if (this.#stalledSeconds.length === 0) this.#slowFile = undefined;
    else if (this.#stalledSeconds.length >= MIN_STALLED_SECONDS) this.#slowFile ??= stalledFile;
  }

  /** Probes the disk. It writes only if the disk is in trouble, since new data then avoids it and cannot test it. */
  async #probe(): Promise<void> {
    try {
      await this.#scanned;
      const writes = this.#shardFault !== undefined || this.#stalledSeconds.length > 0;
      const probe = this.parts.shards.probe(writes);
      await (writes ? this.#timed(probe) : probe);
      this.#refusal = undefined;
    } catch (error) {
      const fault = faultOf(error);
      if (fault?.kind === 'failing') this.#noteFailure(fault);
      this.#refusal = fault?.kind === 'failing' ? undefined : fault;
    }
  }

  async #timed(work: Promise<void>): Promise<void> {
    // Until the first scan is over, a write waits for the scan and not for the disk.
    if (!this.#isScanned) return work;
    const write = { second: this.#second };
    this.#writes.add(write);
    try {
      await work;
    } finally {
      this.#writes.delete(write);
      this.#lastDoneSecond = this.#second;
    }
  }

  async #notingFaults(work: Promise<void>, writes: boolean): Promise<void> {
    try {
      await work;
    } catch (error) {
      const fault = hasCode(error, 'local-io', 'no-space') ? faultOf(error) : undefined;
      if (writes && (fault?.kind === 'full' || fault?.errno === 'EROFS')) this.#refusal = fault;
      else if (fault) this.#noteFailure({ ...fault, kind: 'failing' });
      throw error;
    }
  }

  #noteFailure(fault: DiskFault): void {
    // The first fault is kept, since its file says more than that of a later probe.
    this.#failure = {
      fault: this.#failure?.fault ?? fault,
      untilSecond: this.#second + FAILING_SECONDS,
    };
  }

  #logChange(): void {
    const { logger, name = 'this node', logFault } = this.parts;
    const fault = this.#shardFault;
    if (fault?.kind === this.#logged || logFault?.()?.isLogStopped) return;
    this.#logged = fault?.kind;
    if (fault) logger.warn({}, describeDisk(name, fault));
    else logger.info({}, 'The disk works again');
  }
}

function faultOf(error: unknown): DiskFault | undefined {
  const found = diskErrorOf(error);
  if (!found) return undefined;
  const shard = /[\\/]([0-9a-f]{2})[\\/]([0-9a-f]{32}\.\d{1,3})$/.exec(found.path ?? '');
  const file = ['shards', ...(shard?.slice(1) ?? [])].join('/');
  return { kind: found.kind, file, errno: found.errno, isLogStopped: false };
}
