/**
 * A simulated machine's catalogs, as images in memory. One that has rotted lies in real files until that is found, so
 * that the real checksums of its pages have to find it.
 */
import { cpSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import Sqlite from 'better-sqlite3';
import { type Clock, sleep } from '../../src/base/clock.js';
import { hasCode, LanStoreError, present } from '../../src/base/errors.js';
import { blake3 } from '../../src/base/hash.js';
import { Catalog } from '../../src/catalog/catalog.js';
import type { CatalogDisk } from '../../src/node/log/catalog-disk.js';
import { isDamage } from '../../src/persist/sqlite/database.js';
import { checksumsOf, PageScanner, sumsPathOf } from '../../src/persist/sqlite/page-checksums.js';
import type { SimCluster } from './cluster.js';
import type { SeededRandom } from './random.js';

const PAGE_BYTES = 4096;

/** Without the header's word of a write-ahead log, which a database in memory cannot have. */
export function plainImageOf(catalog: Catalog): Buffer {
  return catalog.image().fill(1, 18, 20);
}

export class SimCatalogDisk {
  /** The catalog as it was last synced. */
  image: Buffer | undefined;
  /** So many copies of the catalog are still to fail. */
  failingExports = 0;
  /** A snapshot that is to replace it. */
  #next: Buffer | undefined;
  #replaced: Buffer[] = [];
  #diverged: Buffer[] = [];
  #rottenPath: string | undefined;
  #rottenPage: Buffer = Buffer.alloc(0);
  readonly #folders: string[] = [];
  /** The running catalog has been given up, and must not be kept. */
  isGivenUp = false;
  #onDamage = (): void => undefined;

  constructor(private readonly sim: SimCluster) {}

  get isRotten(): boolean {
    return this.#rottenPath !== undefined;
  }

  /** On a machine that is off: flips a bit that is in use, by default any. */
  rot(random: SeededRandom, at?: number): boolean {
    if (!this.image || this.#next || this.isRotten) return false;
    const bytes = Buffer.from(this.image);
    while (at === undefined || bytes[at] === 0) at = random.below(bytes.length);
    bytes[at] ^= 1 << random.below(8);
    this.#rottenPage = bytes.subarray(at - (at % PAGE_BYTES)).subarray(0, PAGE_BYTES);
    const path = (this.#rottenPath = this.#newPath());
    writeFileSync(path, bytes);
    writeFileSync(sumsPathOf(path), checksumsOf(this.image));
    return true;
  }

  /** On a machine that is off: a wrong row under a right checksum, as bad memory leaves. */
  alter(sql: string): boolean {
    if (!this.image || this.isRotten) return false;
    const database = new Sqlite(this.image);
    database.exec(sql);
    this.image = database.serialize();
    database.close();
    return true;
  }

  imageOf(running: Catalog | undefined): Buffer | undefined {
    return running && !this.isRotten && !this.isGivenUp ? plainImageOf(running) : this.image;
  }

  /** All that the catalog has written reaches the disk. */
  keep(running: Catalog): void {
    this.image = this.imageOf(running);
  }

  restore(image: Buffer | undefined): void {
    this.image = image;
    this.#next = this.#rottenPath = undefined;
  }

  keepAsDiverged(catalog: Catalog): void {
    if (catalog.isInitialized && !this.isRotten) this.#diverged.push(plainImageOf(catalog));
    this.#giveUp();
  }

  open(onFound: () => void, restart: () => void): Catalog {
    if (this.#next) this.restore(this.#next);
    this.isGivenUp = false;
    let isCurrent = true;
    this.#onDamage = () => {
      if (isCurrent && this.isRotten) onFound();
      if (isCurrent) this.#giveUp();
      isCurrent = false;
      restart();
    };
    const onDamage = this.#onDamage;
    try {
      const source = this.#rottenPath ?? this.image ?? ':memory:';
      const catalog = this.sim.track(
        new Catalog(source, () => onDamage === this.#onDamage && onDamage()),
      );
      // An image has every page that SQLite is given, and zeros for one that it is refused.
      if (this.isRotten && catalog.image().includes(this.#rottenPage))
        this.sim.errors.push(new Error('Rot in a catalog went unnoticed'));
      return catalog;
    } catch (error) {
      if (!this.isRotten || !(hasCode(error, 'corrupt') || isDamage(error))) throw error;
      onFound();
      this.restore(undefined);
      return this.open(onFound, restart);
    }
  }

  /** The files of a rotten catalog are still open in this process, so the next start gets copies. */
  onHalt(): void {
    this.#onDamage = () => undefined;
    if (!this.#rottenPath) return;
    const path = this.#newPath();
    cpSync(dirname(this.#rottenPath), dirname(path), { recursive: true });
    this.#rottenPath = path;
  }

  removeFiles(): void {
    for (const folder of this.#folders.splice(0)) rmSync(folder, { recursive: true });
  }

  during(
    { clock, catalog }: { clock: Clock; catalog: Catalog },
    syncMs: () => number,
  ): CatalogDisk {
    const open = (image: Buffer) => this.sim.track(new Catalog(image));
    const hasReplaced = () => this.#replaced.length > 0;
    const hasDiverged = () => this.#diverged.length > 0;
    let exported: Buffer = Buffer.alloc(0);
    return {
      get hasReplaced() {
        return hasReplaced();
      },
      get hasDiverged() {
        return hasDiverged();
      },
      withReplaced: (use) => this.#replaced.map((image) => use(open(image))),
      mergeDiverged: async (merge) => {
        await merge(open(this.#diverged[0]));
        this.#replaced.unshift(present(this.#diverged.shift()));
        return true;
      },
      checkPages: () => (this.#checkPages(catalog), false),
      sync: async () => {
        const image = this.imageOf(catalog);
        await sleep(clock, syncMs());
        if (!this.isGivenUp) this.image = image;
      },
      export: async () => {
        await sleep(clock, syncMs());
        if (this.failingExports-- > 0) throw new Error('The disk is full');
        this.#checkPages(catalog);
        const copy = open(plainImageOf(catalog));
        copy.markAsStart();
        exported = copy.image();
        return { totalBytes: exported.length, hash: blake3(exported) };
      },
      readExport: async (start, bytes) => exported.subarray(start, start + bytes),
      dropExport: async () => undefined,
      import: async (pages, check) => {
        const parts = [];
        for await (const page of pages) parts.push(Buffer.from(page));
        await sleep(clock, syncMs());
        const image = Buffer.concat(parts);
        const relation = check(open(image));
        if (relation !== 'follows' && catalog.isInitialized) {
          this.#checkPages(catalog);
          if (relation === 'fenced') this.#replaced.unshift(plainImageOf(catalog));
          else this.#diverged.push(plainImageOf(catalog));
        }
        this.#next = image;
      },
    };
  }

  #checkPages(catalog: Catalog): void {
    if (!this.#rottenPath && !this.isGivenUp) return;
    catalog.checkpoint();
    if (!this.#rottenPath || PageScanner.findsDamageIn(this.#rottenPath)) {
      this.#onDamage();
      throw new LanStoreError('corrupt', 'The catalog is damaged.');
    }
    // The page may have been written anew before anything read it.
    if (readFileSync(this.#rottenPath).includes(this.#rottenPage))
      this.sim.errors.push(new Error('Rot in a catalog went unnoticed'));
    this.#rottenPath = undefined;
    this.keep(catalog);
  }

  #giveUp(): void {
    this.isGivenUp = true;
    this.restore(undefined);
  }

  #newPath(): string {
    this.#folders.push(mkdtempSync(join(tmpdir(), 'lanstore-sim-')));
    return join(present(this.#folders.at(-1)), 'catalog.db');
  }
}
