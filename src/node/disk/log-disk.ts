/**
 * Opens a node's `log.db`, and decides what happens when its disk fails. One `LogDisk` outlives the node's runs, and
 * owns the open log, its lock and the present fault.
 *
 * After any failed write or sync the log is closed, since only opening it again makes all that it shows durable. While
 * that cannot be done, the log is stopped: the node gets a copy in memory, and must promise nothing.
 */
import { type BigIntStats, closeSync, fstatSync, openSync } from 'node:fs';
import { stat } from 'node:fs/promises';
import { basename, dirname } from 'node:path';
import { abortable } from '../../base/abort.js';
import { sleep, systemClock } from '../../base/clock.js';
import { hasCode, LanStoreError, messageOf } from '../../base/errors.js';
import { MIB } from '../../base/limits.js';
import type { Logger } from '../../base/logger.js';
import { MINUTE_MS, SECOND_MS } from '../../base/values/units.js';
import { DamagedLog } from '../../group/index.js';
import { Ballast } from '../../persist/ballast.js';
import {
  checkWritable,
  type DiskError,
  diskErrorOf,
  probeWrite,
  systemError,
} from '../../persist/disk-errors.js';
import { openOrRepairLog } from '../../persist/log/log-repair.js';
import { LogStore } from '../../persist/log/log-store.js';
import { isDamage } from '../../persist/sqlite/database.js';
import { leaveEmptyWal, readImage } from '../../persist/sqlite/wal.js';
import type { DiskFault } from '../../protocol/disk.js';
import type { LocalStateStore } from '../local-state.js';
import type { DataFolder } from './data-folder.js';
import { FAILING_SECONDS } from './disk-health.js';
import { describeDisk } from './disk-messages.js';

/** A node that has stopped its log for want of room waits for this much. */
const MIN_FREE_BYTES = 4 * MIB;
/** The first pause between tries to write again. It doubles while the disk fails soon after each try. */
const MIN_PAUSE_MS = SECOND_MS;
const MAX_PAUSE_MS = 30 * SECOND_MS;
const MAX_PROBE_MS = 2000;
/** Damage that keeps coming back is caused by the disk or the memory, and a restart does not repair it. */
const MAX_DAMAGE_A_MINUTE = 5;
/** At a start, these errors mean a wrong user or a wrong folder, so waiting would not help. */
const SETUP_ERRORS = /^(EACCES|EPERM|ENOENT|ENOTDIR|SQLITE_(READONLY|CANTOPEN).*)$/;

export class LogDisk {
  readonly ballast: Ballast;
  /** Set when a damaged log has been replaced by its sound part. */
  wasLogDamaged = false;
  #damagedAtMs: number[] = [];
  #log: LogStore | undefined;
  /**
   * A descriptor of `log.db`. It is held open so that no other file gets the inode number. It is closed last, since
   * closing any descriptor of a file drops the process's lock on it.
   */
  #descriptor: number | undefined;
  /** The last local state that is known to be on the disk. */
  #durableState: Buffer | undefined;
  #fault: DiskFault | undefined;
  #failedAtMs = -Infinity;
  #resumedAtMs = -Infinity;
  #pauseMs = MIN_PAUSE_MS;

  constructor(
    private readonly folder: DataFolder,
    private readonly logger: Logger,
    private readonly name = 'this node',
  ) {
    this.ballast = new Ballast(folder.path);
  }

  get isLogStopped(): boolean {
    return this.#fault?.isLogStopped ?? false;
  }

  /** The present fault. An I/O error is still reported for `FAILING_SECONDS` after the node has resumed. */
  get fault(): DiskFault | undefined {
    const isRecent = systemClock.nowMs() - this.#resumedAtMs < FAILING_SECONDS * SECOND_MS;
    return this.isLogStopped || isRecent ? this.#fault : undefined;
  }

  /** Opens the log, and repairs it if it is damaged. Its lock keeps a second node out of the folder. */
  openLog(): LogStore {
    if (this.#log) return this.#log;
    const { log, keptAs } = openOrRepairLog(this.folder.log);
    this.#log = log;
    if (keptAs !== undefined) {
      this.logger.error(
        { file: this.folder.log, keptAs },
        'The consensus log is damaged. What is sound of it is kept, and the rest is taken from the other members',
      );
      this.wasLogDamaged = true;
      this.#closeDescriptor();
    }
    this.#descriptor ??= openSync(this.folder.log, 'r');
    this.#durableState = log.localState();
    return log;
  }

  /**
   * Copies the log into memory, for a node whose log is stopped. If it cannot be read, a node that has run before gets
   * an empty log with its local state.
   */
  async copyLog(): Promise<LogStore> {
    const read = async (): Promise<LogStore> => {
      await this.#checkLogIsOurs();
      const copy = new LogStore(await readImage(this.folder.log));
      copy.checkAll();
      return copy;
    };
    const log = await read().catch((error: unknown) => {
      if (this.#durableState) return new LogStore(Buffer.alloc(0));
      if (!hasCode(error, 'corrupt') && !isDamage(error)) throw error;
      throw new LanStoreError(
        'corrupt',
        `${this.folder.log} is damaged, and cannot be mended while its disk takes no writes. Free some space or mend the disk, and start the node again.`,
        { cause: error },
      );
    });
    if (this.#durableState) log.saveLocalState(this.#durableState);
    return log;
  }

  /** Stores the local state in the log. `onFailure` hears of every failure, even one that the caller would ignore. */
  localStateStoreOn(log: LogStore, onFailure: (error: unknown) => void): LocalStateStore {
    let saved: Buffer | undefined;
    const fail = (error: unknown): never => {
      onFailure(error);
      throw error;
    };
    return {
      localState: () => log.localState(),
      saveLocalState(bytes) {
        try {
          log.saveLocalState(bytes);
          saved = bytes;
        } catch (error) {
          fail(error);
        }
      },
      sync: async () => {
        const bytes = saved;
        await log.sync().catch(fail);
        if (log === this.#log) this.#durableState = bytes ?? this.#durableState;
      },
    };
  }

  /** Resolves to a check that throws if the node's files have been removed or replaced, or have become read-only. */
  async watchFiles(hasCatalog: boolean): Promise<() => Promise<void>> {
    const { catalog, path } = this.folder;
    const opened = hasCatalog ? await stat(catalog, { bigint: true }) : undefined;
    return async () => {
      await this.#checkLogIsOurs();
      if (opened) await checkIsSame(catalog, opened);
      await stat(this.folder.keys);
      // A full disk may still take the log's writes, which reuse their space.
      await checkWritable(path).catch((error: unknown) => {
        if (diskErrorOf(error)?.kind !== 'full') throw error;
      });
    };
  }

  /**
   * Handles the error that has ended a run. It returns if the disk is to blame, and the node then starts again. Any
   * other error is thrown.
   */
  async onFailure(error: unknown): Promise<void> {
    if ((error instanceof DamagedLog || isDamage(error)) && !this.isLogStopped) {
      this.countDamage(this.folder.log, error);
      // Opening the log again repairs it.
      this.#closeLog();
      return;
    }
    const met = diskErrorOf(error);
    if (!met || this.isLogStopped || met.path?.startsWith(this.folder.path) === false) throw error;
    this.#closeLog();
    const fault = await this.#diagnose(met, error);
    if (this.#descriptor === undefined && SETUP_ERRORS.test(fault.errno ?? '')) throw error;
    const nowMs = systemClock.nowMs();
    const isRepeat = nowMs - Math.max(this.#failedAtMs, this.#resumedAtMs) < MAX_PAUSE_MS;
    const mayRetry = nowMs - this.#failedAtMs > MAX_PAUSE_MS;
    this.#failedAtMs = nowMs;
    const facts = { data: this.folder.path, cause: messageOf(error) };
    if (fault.kind === 'full' && (await this.ballast.drop()) && mayRetry) {
      this.logger.error(facts, 'The disk is full. The node goes on with its emergency space');
      return;
    }
    this.#pauseMs = isRepeat ? Math.min(MAX_PAUSE_MS, 2 * this.#pauseMs) : MIN_PAUSE_MS;
    this.#fault = fault;
    this.logger.error(facts, describeDisk(this.name, fault));
  }

  /** Counts a finding of damage, and throws if there have been too many within a minute. */
  countDamage(file: string, cause?: unknown): void {
    const nowMs = systemClock.nowMs();
    this.#damagedAtMs = [...this.#damagedAtMs.filter((atMs) => nowMs - atMs < MINUTE_MS), nowMs];
    if (this.#damagedAtMs.length <= MAX_DAMAGE_A_MINUTE) return;
    throw new LanStoreError(
      'corrupt',
      `${file} is damaged again as soon as it has been mended. Check this machine's disk and memory, or join it again with a new data folder on another disk.`,
      { cause },
    );
  }

  /** Resolves once the log has been opened, written and synced. It throws if another process has taken it. */
  async untilWritable(signal: AbortSignal): Promise<void> {
    for (let pauseMs = this.#pauseMs; ;) {
      await sleep(systemClock, pauseMs, signal);
      const hasSpace = await this.#checkFolder().then(
        () => true,
        () => false,
      );
      if (hasSpace && (await this.#tryLog(signal))) return;
      // Only a try that writes is worth a longer pause.
      pauseMs = hasSpace ? Math.min(MAX_PAUSE_MS, 2 * pauseMs) : MIN_PAUSE_MS;
    }
  }

  /** Marks the log as writable again. Call it between two runs of the node, after `untilWritable`. */
  resume(): void {
    const fault = this.#fault;
    this.#fault = fault?.kind === 'failing' ? { ...fault, isLogStopped: false } : undefined;
    this.#resumedAtMs = systemClock.nowMs();
    this.logger.info({}, 'The disk takes writes again, and the node takes up its duties');
  }

  close(): void {
    const wasOpen = this.#log !== undefined;
    this.#closeLog();
    if (wasOpen) [this.folder.log, this.folder.catalog].forEach(leaveEmptyWal);
    this.#closeDescriptor();
  }

  #closeDescriptor(): void {
    if (this.#descriptor !== undefined) closeSync(this.#descriptor);
    this.#descriptor = undefined;
  }

  async #checkFolder(): Promise<void> {
    await this.#checkLogIsOurs();
    await stat(this.folder.keys);
    await checkWritable(this.folder.path, MIN_FREE_BYTES);
  }

  async #tryLog(signal: AbortSignal): Promise<boolean> {
    try {
      await probeWrite(this.folder.path);
      if (signal.aborted) return false;
      const log = this.openLog();
      if (this.#durableState) log.saveLocalState(this.#durableState);
      await log.sync();
      return true;
    } catch (error) {
      this.#closeLog();
      if (!diskErrorOf(error)) throw error;
      return false;
    }
  }

  /** Throws if `log.db` has been replaced. Another log may lack promises, so the node never adopts one by itself. */
  async #checkLogIsOurs(): Promise<void> {
    if (this.#descriptor !== undefined)
      await checkIsSame(this.folder.log, fstatSync(this.#descriptor, { bigint: true }));
  }

  /** Works out the fault. SQLite's errors say little, so the disk is probed as well. */
  async #diagnose(met: DiskError, error: unknown): Promise<DiskFault> {
    const { path: folder } = this.folder;
    const probe = checkWritable(folder).then(() => probeWrite(folder));
    const asked = await abortable(probe, AbortSignal.timeout(MAX_PROBE_MS)).then(
      () => undefined,
      diskErrorOf,
    );
    const saysMore = asked && asked.kind !== 'failing' && met.kind !== 'missing';
    const { kind, errno } = saysMore ? asked : met;
    const { path } = met;
    const file =
      path !== undefined && dirname(path) === folder
        ? /^[\w.-]{1,64}$/.exec(basename(path))?.[0]
        : /\b(log|catalog)\.db\b/.exec(messageOf(error))?.[0];
    return { kind, errno, file, isLogStopped: true };
  }

  #closeLog(): void {
    const log = this.#log;
    this.#log = undefined;
    log?.close();
  }
}

async function checkIsSame(path: string, opened: BigIntStats): Promise<void> {
  const { dev, ino } = await stat(path, { bigint: true });
  if (dev !== opened.dev || ino !== opened.ino)
    throw systemError('ENOENT', 'another file has taken its place', path);
}
