import { LanStoreError } from '../../base/errors.js';
import type { Operation } from '../../protocol/operations.js';

const MAX_KEPT_PROBLEMS = 1000;

export interface Progress {
  /** Stored durably, or written locally. */
  bytes: number;
  /** Undefined while it is not known, and for a pipe. */
  totalBytes: number | undefined;
}

/** Something that a transfer had to leave out. */
export interface Problem {
  /** Local or remote, whichever the trouble is with. */
  path: string;
  error: LanStoreError;
}

export interface TransferOptions {
  /** Needed for a folder. */
  recursive?: boolean | undefined;
  signal?: AbortSignal | undefined;
  onProgress?: ((progress: Progress) => void) | undefined;
  /**
   * Told of each thing that is left out. The rest is transferred either way, but without this
   * function the transfer then rejects with the first problem's error.
   */
  onProblem?: ((problem: Problem) => void) | undefined;
}

export interface TransferReport {
  /** What the source is now called. */
  target: string;
  /** Symlinks count as files. */
  files: number;
  folders: number;
  bytes: number;
  /** Of `files`, those that were there already, and were left alone. */
  unchanged: number;
  problemCount: number;
  /** The first thousand. */
  problems: Problem[];
}

/** What the report needs of an operation. A file has its own size if it was sent, and its origin's if it was linked. */
interface CountedOperation {
  kind: Operation['kind'];
  path: string;
  size?: number;
  origin?: { size: number } | undefined;
}

/** Keeps the score of a `put` or a `get`. */
export class TransferTracker {
  readonly report: TransferReport;
  readonly #progress: Progress = { bytes: 0, totalBytes: undefined };

  constructor(
    target: string,
    private readonly options: TransferOptions,
  ) {
    this.report = {
      target,
      files: 0,
      folders: 0,
      bytes: 0,
      unchanged: 0,
      problemCount: 0,
      problems: [],
    };
  }

  expect(totalBytes: number): void {
    this.#progress.totalBytes = totalBytes;
    this.advance(0);
  }

  advance(bytes: number): void {
    this.#progress.bytes += bytes;
    this.options.onProgress?.({ ...this.#progress });
  }

  countFile(bytes: number): void {
    this.report.files++;
    this.report.bytes += bytes;
  }

  countFolder(): void {
    this.report.folders++;
  }

  countUnchanged(bytes: number): void {
    this.report.unchanged++;
    this.countFile(bytes);
    this.advance(bytes);
  }

  countPublished(
    operation: CountedOperation,
    { refusal }: { refusal?: LanStoreError | undefined },
  ): void {
    const { path } = operation;
    if (refusal) {
      const lead = refusal.message.startsWith(`${path} `) ? '' : `Cannot store ${path}: `;
      this.leaveOut(path, new LanStoreError(refusal.code, lead + refusal.message));
    } else if (operation.kind === 'makeFolder') this.countFolder();
    else this.countFile((operation.kind === 'putFile' ? operation : operation.origin)?.size ?? 0);
  }

  leaveOut(path: string, error: LanStoreError): void {
    if (this.report.problemCount++ < MAX_KEPT_PROBLEMS) this.report.problems.push({ path, error });
    this.options.onProblem?.({ path, error });
  }

  /** A caller who is not listening for problems must not take a part for the whole. */
  finish(): TransferReport {
    const [first] = this.report.problems;
    if (first && !this.options.onProblem) throw first.error;
    return this.report;
  }
}
