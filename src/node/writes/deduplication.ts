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
import { DEFAULT_POLICY, isSamePolicy, type StoragePolicy } from '../../protocol/availability.js';
import type { RequestOf } from '../../protocol/calls.js';
import type { StoredMatch } from '../../protocol/calls/upload-calls.js';
import type { Operation } from '../../protocol/operations.js';
import type { ClusterView } from '../log/cluster-view.js';
import { groupOf } from '../placement/cluster-layout.js';
import { marginsOf, namesOrRoot } from './margins.js';

/** Smaller files are not shared between users: their content could be guessed, and they are not worth the check. */
const MIN_FOREIGN_BYTES = CHUNK_BYTES;

type SurveyedFile = RequestOf<'survey'>['files'][number];

export class Deduplication {
  readonly #upNodes: number[];
  readonly #margin: number;
  readonly #hasPolicies: boolean;
  /** A cache, by the number of the content. */
  readonly #margins = new Map<number, number>();

  constructor(
    private readonly parts: ClusterView,
    private readonly user: number,
    private readonly transaction?: Buffer,
  ) {
    this.#upNodes = parts.presence.upNodes().map(({ id }) => id);
    this.#margin = parts.catalog.margin;
    this.#hasPolicies = !parts.catalog.policies.isEmpty;
  }

  /** How many contents have been looked at, for the rate limit. */
  get steps(): number {
    return this.#margins.size;
  }

  /** What the cluster already has of a file that the client is about to upload. */
  survey(file: SurveyedFile, accessCheck: AccessCheck): StoredMatch {
    const names = splitPath(file.path);
    if (!accessCheck.decide(names, 'write').isAllowed) return { has: 'nothing' };
    const policy = this.#policyAt(file.path);
    const match = this.#match(file, names, this.#neededMargin(policy));
    return isSamePolicy(policy, DEFAULT_POLICY) ? match : { ...match, policy };
  }

  #match(
    { size, proof, mtimeMs, executable }: SurveyedFile,
    names: string[],
    margin: number,
  ): StoredMatch {
    const { catalog } = this.parts;
    const { tree, history, contents, settings } = catalog;
    const isSafe = (content: number): boolean => this.#marginOf(content) >= margin;
    const number = tree.find(names)?.version;
    const current = number ? history.get(number) : undefined;
    const base = current && {
      version: current.id,
      indexBytes: isSafe(current.content) ? (contents.get(current.content)?.indexBytes ?? 0) : 0,
    };
    const group = current && base?.indexBytes ? groupOf(catalog, current.content) : undefined;
    if (!proof) return { has: 'nothing', base, group };

    const isSame =
      current?.size === size &&
      (size === 0 || history.proofOf(current)?.equals(proof)) &&
      current.mtimeMs === mtimeMs &&
      current.executable === Number(executable);
    if (isSame && this.#marginOf(current.content) >= 0)
      return { has: isSafe(current.content) ? 'same' : 'exposed', base };
    if (this.#duplicate(proof, margin)) return { has: 'own' };
    const other =
      size >= MIN_FOREIGN_BYTES && settings.get('dedup') === 'all'
        ? contents.withProof(proof).find((row) => row.size === size && isSafe(row.number))
        : undefined;
    const version = other && history.anyWith(other.number, size);
    const begun = contents.draft(this.user, draftIdFor(proof));
    const draft = begun && isSafe(begun.number) ? begun : undefined;
    return {
      has: 'nothing',
      base,
      foreign: version?.blake3 ? { version: version.id, blake3: version.blake3 } : undefined,
      draftBytes: draft?.end,
      group: draft ? groupOf(catalog, draft.number) : group,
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
    const margin = this.#neededMargin(this.#policyAt(operation.path));
    return {
      ...operation,
      duplicate: proof && this.#duplicate(proof, margin)?.number,
      isUnsafe: [source, draft].some(
        (content) =>
          content !== undefined &&
          this.#marginOf(content) <
            (operation.kind !== 'linkFile' && operation.isOnce ? 0 : margin),
      ),
    };
  }

  #duplicate(proof: Buffer, margin: number): ContentRow | undefined {
    const { contents } = this.parts.catalog;
    // The upload's own packs are taken on trust, but only for the cluster's margin and not for a higher one.
    const marginOf = (content: number): number =>
      margin > this.#margin
        ? contents.margin(content, this.#upNodes, undefined)
        : this.#marginOf(content);
    return contents
      .withProof(proof)
      .find(({ user, number }) => user === this.user && marginOf(number) >= margin);
  }

  #policyAt(path: string): StoragePolicy {
    return this.#hasPolicies ? this.parts.catalog.policies.at(namesOrRoot(path)) : DEFAULT_POLICY;
  }

  /** The margin that newly written data would get now. */
  #neededMargin(policy: StoragePolicy): number {
    const { full, least } = marginsOf({ margin: this.#margin }, policy);
    return Math.max(least, Math.min(full, this.#upNodes.length - 1));
  }

  #marginOf(content: number): number {
    const margin =
      this.#margins.get(content) ??
      this.parts.catalog.contents.margin(content, this.#upNodes, this.transaction);
    this.#margins.set(content, margin);
    return margin;
  }
}
