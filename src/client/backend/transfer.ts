/**
 * The options, progress and report of a transfer such as `put`, `get` or `copy`.
 *
 * Each transfer owns one `TransferTracker`. What is left out is always counted, and `finish` throws for it unless the
 * caller listens for problems, so a partial transfer never passes for a complete one.
 */
import { LanStoreError } from '../../base/errors.js';
import type { Operation } from '../../protocol/operations.js';

const MAX_KEPT_PROBLEMS = 1000;

/** Tells how far a transfer has come. */
export interface Progress {
  /** This many bytes have been stored durably, or written locally. */
  bytes: number;
  /** The total is undefined while it is not known, and for a pipe. */
  totalBytes: number | undefined;
}

/** Describes something that a transfer had to leave out. */
export interface Problem {
  /** The path is the local or the remote one, whichever the problem is with. */
  path: string;
  error: LanStoreError;
}

export interface TransferOptions {
  /** It must be true to transfer a folder. */
  recursive?: boolean | undefined;
  signal?: AbortSignal | undefined;
  /** This is called whenever the transfer advances. */
  onProgress?: ((progress: Progress) => void) | undefined;
  /**
   * This is called for each thing that is left out. The rest is transferred either way, but without this function the
   * transfer then rejects with the first problem's error.
   */
  onProblem?: ((problem: Problem) => void) | undefined;
}

/** Tells what a transfer has done. */
export interface TransferReport {
  /** This is the path that the source has at its destination. */
  target: string;
  /** Symlinks count as files. */
  files: number;
  folders: number;
  bytes: number;
  /** This many of `files` were there already, and were left alone. */
  unchanged: number;
  problemCount: number;
  /** Only the first 1,000 problems are listed. `problemCount` counts them all. */
  problems: Problem[];
}

/** What the report needs of an operation. A file has its own size if it was sent, and its origin's if it was linked. */
interface CountedOperation {
  kind: Operation['kind'];
  path: string;
  size?: number;
  origin?: { size: number } | undefined;
}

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

  /**
   * Returns the report. If something was left out and the caller has no `onProblem`, it throws the first problem's
   * error.
   */
  finish(): TransferReport {
    const [first] = this.report.problems;
    if (first && !this.options.onProblem) throw first.error;
    return this.report;
  }
}
