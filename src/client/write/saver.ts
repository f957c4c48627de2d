/**
 * Saves files to the cluster, and sends of each only what the cluster lacks.
 *
 * A `Saver` lives for one upload. It hashes each file, asks the leader about many at once (the `survey` call), and
 * then leaves the file alone, links it to a stored content, or reads it again and seals its new chunks. What the
 * second reading yields is checked against the first, so a file that changes meanwhile is left out.
 */
import { throwIfAborted } from '../../base/abort.js';
import { hasCode, present } from '../../base/errors.js';
import { draftIdFor } from '../../base/ids.js';
import { MIB } from '../../base/limits.js';
import { plural } from '../../base/values/units.js';
import type { RequestOf } from '../../protocol/calls.js';
import type { StoredMatch } from '../../protocol/calls/upload-calls.js';
import type { PutFile } from '../../protocol/operations.js';
import { createProver } from '../../security/possession.js';
import type {
  Blocks,
  Change,
  FileAttributes,
  FileSource,
  ReadBackend,
  Sink,
} from '../backend/backend.js';
import { uploadDurably } from './acknowledge.js';
import { MIN_INDEXED_BYTES, readIndex } from './chunk-index.js';
import { sealFile, type SealPlan } from './file-sealer.js';
import { VersionLease } from '../read/version-lease.js';
import type { OutcomeListener } from './publisher.js';
import { QuotaEstimate } from './quota-estimate.js';
import { TransferTracker } from '../backend/transfer.js';
import type { Upload, UploadOptions } from './upload.js';

export const BLOCK_BYTES = 2 * MIB;
/** Files are queued for one `survey` call until they reach any of these limits. */
const SURVEY_FILES = 1000;
const SURVEY_BYTES = 8 * MIB;
const SURVEY_PATH_BYTES = MIB;
const MIN_RESUMABLE_BYTES = 16 * MIB;
/**
 * How many proofs of sent files are remembered: more than can wait to be published. The leader knows the earlier ones.
 */
const MIN_REMEMBERED = 20_000;

/** A file after its first reading. */
interface HashedFile {
  source: FileSource;
  facts: FileAttributes;
  size: number;
  proof: Buffer;
  /** The running proof after each block, by which each block of the second reading is checked before it is sealed. */
  blockProofs: Buffer[];
  /** The bytes of a file of one block, which is read only once. */
  content: Buffer | undefined;
}

type ForeignCopy = NonNullable<StoredMatch['foreign']>;
type PipedFile = Pick<PutFile, 'path' | 'size' | 'proof' | 'mtimeMs' | 'executable'>;

/** `onOutcome` is called before the tracker counts the outcome. */
export interface SaveOptions extends Partial<Omit<UploadOptions, 'onStored'>> {
  /** Send every file whole, and share nothing that is stored already. */
  isPlain?: boolean;
}

/**
 * Saves what `fill` adds, and resolves once it is durable. A file whose shared content is collected or loses a node
 * meanwhile gets a second try, and in a third is sent whole.
 */
export async function saveAll(
  remote: ReadBackend,
  tracker: TransferTracker,
  options: SaveOptions,
  fill: (sink: Sink) => Promise<void>,
): Promise<void> {
  let again = await saveOnce(remote, tracker, options, fill);
  for (const isPlain of [false, true]) {
    const sources = again;
    if (sources.length === 0) break;
    again = await saveOnce(remote, tracker, { ...options, isPlain }, async (sink) => {
      for (const source of sources) await sink.addFile(source);
    });
  }
}

async function saveOnce(
  remote: ReadBackend,
  tracker: TransferTracker,
  options: SaveOptions,
  fill: (sink: Sink) => Promise<void>,
): Promise<FileSource[]> {
  const again: FileSource[] = [];
  const onOutcome: OutcomeListener = (operation, outcome) => {
    const mayRetry = !options.isPlain && hasCode(outcome.refusal, 'outdated');
    if (mayRetry && operation.origin?.source) again.push(operation.origin.source);
    else {
      options.onOutcome?.(operation, outcome);
      tracker.countPublished(operation, outcome);
    }
  };
  const onStored = (bytes: number): void => tracker.advance(bytes);
  let saver: Saver | undefined;
  await uploadDurably(remote.session, { ...options, onOutcome, onStored }, async (upload) => {
    saver = new Saver(remote, upload, tracker, { ...options, onOutcome });
    await fill(saver);
    await saver.finish();
  }).finally(() => saver?.lease.release());
  for (const file of saver?.piped ?? []) await storeAgainIfExposed(remote, file, options.signal);
  return again;
}

/**
 * A piped file that shares chunks with a version that has lost a node is stored anew. The pipe cannot be read again,
 * so the bytes come from the cluster.
 */
function storeAgainIfExposed(
  remote: ReadBackend,
  file: PipedFile,
  signal: AbortSignal | undefined,
): Promise<void> {
  return remote.session.within(signal, async (within) => {
    const [finding] = (await remote.session.link.askLeader('survey', { files: [file] }, within))
      .findings;
    if (finding?.has !== 'exposed') return;
    const wanted = { version: present(finding.base).version, start: 0, end: file.size };
    async function* blocks(): AsyncGenerator<Buffer> {
      for await (const piece of remote.read([wanted], { signal: within })) {
        if ('error' in piece) throw piece.error;
        yield* piece.data;
      }
    }
    const tracker = new TransferTracker(file.path, {});
    await saveOnce(remote, tracker, { signal: within, isPlain: true }, (sink) =>
      sink.addStream(file.path, blocks(), { mtimeMs: file.mtimeMs, executable: file.executable }),
    );
    tracker.finish();
  });
}

class Saver implements Sink {
  /**
   * The streams that share chunks with an earlier version. `lease` keeps those versions from being collected meanwhile.
   */
  readonly piped: PipedFile[] = [];
  readonly lease: VersionLease;
  /** The buffer that files are read into. An upload of only streams never allocates it. */
  #space: Buffer | undefined;
  /**
   * One buffer for the queue's small files, once the queue has been full. Separate copies would burden the garbage
   * collector.
   */
  #queueSpace: Buffer | undefined;
  /** The proofs of what this upload has sent lately. */
  #sent = { newer: new Set<string>(), older: new Set<string>() };
  #queue = { files: [] as HashedFile[], bytes: 0, pathBytes: 0 };
  #exposedCount = 0;
  readonly #quota = new QuotaEstimate();

  constructor(
    private readonly remote: ReadBackend,
    private readonly upload: Upload,
    private readonly tracker: TransferTracker,
    private readonly options: SaveOptions,
  ) {
    this.lease = new VersionLease(remote.session, upload.signal);
  }

  get signal(): AbortSignal {
    return this.upload.signal;
  }

  add(change: Change): Promise<void> {
    return this.upload.add(change);
  }

  async addFile(source: FileSource): Promise<void> {
    const queue = this.#queue;
    await this.#reading(source, async (blocks, facts) => {
      const prover = createProver();
      const blockProofs: Buffer[] = [];
      let size = 0;
      let content: Buffer | undefined = Buffer.alloc(0);
      for await (const block of blocks) {
        throwIfAborted(this.signal);
        prover.update(Buffer.from(block.buffer, block.byteOffset, block.length));
        content = size === 0 && block.length < BLOCK_BYTES ? this.#keep(block) : undefined;
        size += block.length;
        blockProofs.push(prover.digestBuffer());
      }
      const proof = blockProofs.at(-1) ?? prover.digestBuffer();
      queue.files.push({ source, facts, size, proof, blockProofs, content });
      queue.bytes += size;
      queue.pathBytes += 3 * source.path.length;
    });
    if (
      queue.files.length >= SURVEY_FILES ||
      queue.bytes >= SURVEY_BYTES ||
      queue.pathBytes >= SURVEY_PATH_BYTES
    ) {
      await this.#flush();
      this.#queueSpace ??= Buffer.allocUnsafeSlow(SURVEY_BYTES + BLOCK_BYTES);
    }
  }

  /**
   * A stream is read only once, so it cannot resume. If the cluster turns out to have it, what was sent is collected.
   */
  async addStream(path: string, blocks: Blocks, facts: FileAttributes): Promise<void> {
    const [finding] = await this.#survey([{ path, size: 0, ...facts }]);
    if (finding?.base?.indexBytes)
      await this.lease.find([{ version: finding.base.version, start: 0, end: 1 }]);
    const plan = {
      path,
      policy: finding?.policy,
      group: finding?.group,
      facts,
      draft: this.remote.session.random.bytes(16),
      base: await this.#baseOf(finding),
      onSkipped: this.#skip,
    };
    const operation = await sealFile(this.upload, blocks, plan);
    if (plan.base && operation.kind === 'putFile') this.piped.push(operation);
    await this.upload.add(operation);
  }

  async finish(): Promise<void> {
    await this.#flush();
    if (this.#exposedCount > 0)
      this.remote.session.warn(
        `${plural(this.#exposedCount, 'file')} had been stored already, on nodes of which some are missing now. See "lanstore status".`,
      );
  }

  readonly #skip = (bytes: number): void => this.tracker.advance(bytes);

  /** Copies a block to memory that lasts until the queue has been flushed. */
  #keep(block: Uint8Array): Buffer {
    const { bytes: at } = this.#queue;
    const copy =
      this.#queueSpace?.subarray(at, at + block.length) ?? Buffer.allocUnsafe(block.length);
    copy.set(block);
    return copy;
  }

  #remember(proof: string): void {
    const { newer } = this.#sent;
    if (newer.add(proof).size >= MIN_REMEMBERED) this.#sent = { newer: new Set(), older: newer };
  }

  async #flush(): Promise<void> {
    const { files } = this.#queue;
    this.#queue = { files: [], bytes: 0, pathBytes: 0 };
    const findings = await this.#survey(
      files.map(({ source: { path }, size, proof, facts }) => ({ path, size, proof, ...facts })),
    );
    for (const [at, file] of files.entries())
      await this.#store(file, findings[at] ?? { has: 'nothing' });
  }

  async #survey(files: RequestOf<'survey'>['files']): Promise<StoredMatch[]> {
    if (files.length === 0) return [];
    const { link } = this.remote.session;
    const { findings, quota } = await link.askLeader('survey', { files }, this.signal);
    if (this.options.isPlain) return findings.map(({ policy }) => ({ has: 'nothing', policy }));
    // A journal's batch has one outcome, which comes from its commit, so nothing of it is refused here.
    if (!this.options.onBatch) this.#quota.noteSurvey(quota);
    return findings;
  }

  async #store(file: HashedFile, finding: StoredMatch): Promise<void> {
    const { source, facts, size, proof } = file;
    const { path, guard } = source;
    const origin = { source, size };
    const link = async (to: { source?: Buffer; proof?: Buffer }): Promise<void> => {
      this.#skip(size);
      await this.upload.add({ kind: 'linkFile', path, guard, ...facts, ...to, origin });
    };
    // What was sent under another policy may have less margin.
    const name = `${proof.toString('latin1')}${finding.policy?.margin ?? ''}`;
    if (finding.has === 'same' || finding.has === 'exposed') {
      this.#exposedCount += Number(finding.has === 'exposed');
      // A guarded file is linked all the same, since its guard may lead to another file than its path does.
      if (guard) await link({ source: finding.base?.version });
      else this.tracker.countUnchanged(size);
      return;
    }
    // An edit follows its file, which may have been moved, so what it replaces is then unknown.
    const replacedBytes = finding.replacedBytes ?? 0;
    const refusal = this.#quota.admit(size, guard?.entry && !replacedBytes ? size : replacedBytes);
    if (refusal) {
      this.#skip(size);
      return this.options.onOutcome?.(
        { kind: 'linkFile', path, guard, ...facts, origin },
        { refusal },
      );
    }
    if (finding.has === 'own' || this.#sent.newer.has(name) || this.#sent.older.has(name))
      return link({ proof });
    if (finding.foreign && (await this.#isGenuine(finding.foreign, file)))
      return link({ source: finding.foreign.version, proof });

    const isResumable = !this.options.isPlain && size >= MIN_RESUMABLE_BYTES;
    const plan = {
      path,
      policy: finding.policy,
      group: finding.group,
      guard,
      facts,
      proof,
      draft: isResumable ? draftIdFor(proof) : this.remote.session.random.bytes(16),
      draftBytes: isResumable ? (finding.draftBytes ?? 0) : undefined,
      base: size >= MIN_INDEXED_BYTES ? await this.#baseOf(finding) : undefined,
      onSkipped: this.#skip,
    };
    const send = async (blocks: Blocks): Promise<void> => {
      await this.upload.add({ ...(await sealFile(this.upload, blocks, plan)), origin });
      if (size > 0 && !this.options.isPlain) this.#remember(name);
    };
    await (file.content
      ? send([file.content])
      : this.#reading(source, (blocks) => send(unchanged(blocks, file))));
  }

  async #reading(source: FileSource, use: Parameters<FileSource['read']>[1]): Promise<void> {
    try {
      await source.read((this.#space ??= Buffer.allocUnsafe(BLOCK_BYTES)), use);
    } catch (error) {
      throwIfAborted(this.signal);
      source.leaveOut(error);
    }
  }

  async #baseOf(finding: StoredMatch | undefined): Promise<SealPlan['base']> {
    const index = finding?.base && (await readIndex(this.remote, finding.base, this.signal));
    return finding?.base && index && { version: finding.base.version, index };
  }

  /**
   * Reads another user's content before sharing it, since that user may have stored other bytes under this proof or
   * checksum.
   */
  async #isGenuine(foreign: ForeignCopy, { size, proof }: HashedFile): Promise<boolean> {
    const prover = createProver();
    const wanted = { ...foreign, proof, start: 0, end: size };
    for await (const piece of this.remote.read([wanted], { signal: this.signal, borrows: true })) {
      if ('error' in piece) return false;
      for (const part of piece.data) prover.update(part);
    }
    return prover.digestBuffer().equals(proof);
  }
}

async function* unchanged(blocks: Blocks, { blockProofs }: HashedFile): AsyncGenerator<Uint8Array> {
  const changed = new Error('it changed while it was being read');
  const prover = createProver();
  let count = 0;
  for await (const block of blocks) {
    prover.update(Buffer.from(block.buffer, block.byteOffset, block.length));
    if (!blockProofs[count++]?.equals(prover.digestBuffer())) throw changed;
    yield block;
  }
  if (count < blockProofs.length) throw changed;
}
