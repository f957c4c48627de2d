/**
 * The leader's decision on which stored contents a new version may share instead of sending the bytes again.
 *
 * A shared content must survive m failures now, as newly written data would. The catalog cannot know who is up, so the
 * leader writes its findings into the operations before it proposes them, and src/catalog/edit applies them. An
 * instance serves one call, and takes the nodes that are up from its beginning.
 */
import { CHUNK_BYTES } from '../../base/chunks.js';
import { draftIdFor } from '../../base/ids.js';
import { splitPath } from '../../base/paths.js';
import type { ContentRow } from '../../catalog/data/contents.js';
import type { AccessCheck } from '../../catalog/permissions/access-check.js';
import type { RequestOf } from '../../protocol/calls.js';
import type { StoredMatch } from '../../protocol/calls/upload-calls.js';
import type { Operation } from '../../protocol/operations.js';
import type { ClusterView } from '../log/cluster-view.js';

/** Smaller files are not shared between users: their content could be guessed, and they are not worth the check. */
const MIN_FOREIGN_BYTES = CHUNK_BYTES;

export class Deduplication {
  readonly #upNodes: number[];
  readonly #m: number;
  /** A cache, by the number of the content. */
  readonly #margins = new Map<number, number>();

  constructor(
    private readonly parts: ClusterView,
    private readonly user: number,
    private readonly transaction?: Buffer,
  ) {
    this.#upNodes = parts.presence.upNodes().map(({ id }) => id);
    this.#m = parts.catalog.codePolicy().m;
  }

  /** How many contents have been looked at, for the rate limit. */
  get steps(): number {
    return this.#margins.size;
  }

  /** What the cluster already has of a file that the client is about to upload. */
  survey(
    { path, size, proof, mtimeMs, executable }: RequestOf<'survey'>['files'][number],
    accessCheck: AccessCheck,
  ): StoredMatch {
    const { tree, history, contents, settings } = this.parts.catalog;
    const names = splitPath(path);
    if (!accessCheck.decide(names, 'write').isAllowed) return { has: 'nothing' };
    const number = tree.find(names)?.version;
    const current = number ? history.get(number) : undefined;
    const base = current && {
      version: current.id,
      indexBytes: this.#isSafe(current.content)
        ? (contents.get(current.content)?.indexBytes ?? 0)
        : 0,
    };
    if (!proof) return { has: 'nothing', base };

    const isSame =
      current?.size === size &&
      (size === 0 || history.proofOf(current)?.equals(proof)) &&
      current.mtimeMs === mtimeMs &&
      current.executable === Number(executable);
    if (isSame && this.#marginOf(current.content) >= 0)
      return { has: this.#isSafe(current.content) ? 'same' : 'exposed', base };
    if (this.#duplicate(proof)) return { has: 'own' };
    const other =
      size >= MIN_FOREIGN_BYTES && settings.get('dedup') === 'all'
        ? contents.withProof(proof).find((row) => row.size === size && this.#isSafe(row.number))
        : undefined;
    const version = other && history.anyWith(other.number, size);
    const draft = contents.draft(this.user, draftIdFor(proof));
    return {
      has: 'nothing',
      base,
      foreign: version?.blake3 ? { version: version.id, blake3: version.blake3 } : undefined,
      draftBytes: draft && this.#isSafe(draft.number) ? draft.end : undefined,
    };
  }

  /** Adds the user's existing duplicate to an operation, and whether the stored data that it builds on is unsafe. */
  annotate(operation: Operation): Operation {
    const { history, contents } = this.parts.catalog;
    if (
      operation.kind !== 'putFile' &&
      operation.kind !== 'linkFile' &&
      operation.kind !== 'extendDraft'
    )
      return operation;
    const proof = operation.kind === 'extendDraft' ? undefined : operation.proof;
    // A plain copy, which is a link without a proof, is not checked: it moves no data, and is as safe as its source.
    const source =
      operation.source && (proof ?? operation.kind !== 'linkFile')
        ? history.withId(operation.source)?.content
        : undefined;
    const draft =
      operation.kind !== 'linkFile' && operation.draft && operation.start > 0
        ? contents.draft(this.user, operation.draft)?.number
        : undefined;
    return {
      ...operation,
      duplicate: proof && this.#duplicate(proof)?.number,
      isUnsafe: [source, draft].some(
        (content) =>
          content !== undefined &&
          this.#marginOf(content) <
            (operation.kind !== 'linkFile' && operation.isOnce ? 0 : this.#m),
      ),
    };
  }

  #duplicate(proof: Buffer): ContentRow | undefined {
    return this.parts.catalog.contents
      .withProof(proof)
      .find(({ user, number }) => user === this.user && this.#isSafe(number));
  }

  #isSafe(content: number): boolean {
    return this.#marginOf(content) >= this.#m;
  }

  #marginOf(content: number): number {
    const margin =
      this.#margins.get(content) ??
      this.parts.catalog.contents.margin(content, this.#upNodes, this.transaction);
    this.#margins.set(content, margin);
    return margin;
  }
}
