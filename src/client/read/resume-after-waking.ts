/**
 * Puts the files of a download that lack machines aside, and goes on with them once the machines have been woken.
 *
 * Files of which nothing has been delivered wait until all others are read, and then share one wake. A file that stops
 * midway waits at once, since the pieces of a file must come together.
 */
import type { LanStoreError } from '../../base/errors.js';
import type { ContentPiece, WantedContent } from '../backend/content.js';
import { MissingMachines } from '../backend/missing-machines.js';
import type { BlockedFile, Waking } from './waking.js';

/** With this many files put aside, the download wakes their machines before it goes on. */
const MAX_POSTPONED = 10_000;
/** A file is resumed this often, in case machines keep going off. */
const MAX_RESUMES = 5;

type Rest = Pick<WantedContent, 'start' | 'hasher'>;

/** A failure has a `rest` if the cluster wakes machines for reads. */
export type PassPiece<W> =
  ContentPiece<W> | { wanted: W; error: LanStoreError; rest: Rest | undefined };

/** Tries to read each file once. */
export type Pass = <W extends WantedContent>(
  all: AsyncIterable<W> | Iterable<W>,
  isAfterWait: boolean,
) => AsyncGenerator<PassPiece<W>>;

interface Postponed<W> extends BlockedFile {
  wanted: W;
  rest: Rest;
}

export async function* readWaking<W extends WantedContent>(
  all: AsyncIterable<W> | Iterable<W>,
  pass: Pass,
  waking: Waking,
  resumeCount = 0,
): AsyncGenerator<ContentPiece<W>> {
  async function* resume(files: Postponed<W>[]): AsyncGenerator<ContentPiece<W>> {
    const failures = await waking.waitFor(files);
    const rests: (WantedContent & { whole: W })[] = [];
    for (const { wanted, rest, error } of files) {
      const failure = failures.get(error);
      if (failure) yield { wanted, error: failure };
      else rests.push({ ...wanted, ...rest, whole: wanted });
    }
    for await (const piece of readWaking(rests, pass, waking, resumeCount + 1))
      yield { ...piece, wanted: piece.wanted.whole };
  }

  const postponed: Postponed<W>[] = [];
  for await (const piece of pass(all, resumeCount > 0)) {
    const { wanted } = piece;
    if ('data' in piece) waking.noteProgress();
    if (
      !('rest' in piece && piece.rest && piece.error instanceof MissingMachines) ||
      resumeCount === MAX_RESUMES
    ) {
      yield piece;
      continue;
    }
    const file = { wanted, rest: piece.rest, error: piece.error, path: wanted.file?.path };
    if (file.rest.start > wanted.start) yield* resume([file]);
    else if (postponed.push(file) === MAX_POSTPONED) yield* resume(postponed.splice(0));
  }
  if (postponed.length > 0) yield* resume(postponed);
}
