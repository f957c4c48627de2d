/**
 * The inode numbers of a mount, which owns one such table.
 *
 * libfuse treats each Unicode spelling of a path as a file of its own, while the store has only one. Programs compare
 * inode numbers before they overwrite a file. So all spellings share one number, the number survives a rename, and no
 * other file has it.
 */
import { nameKey, splitPath } from '../../base/paths.js';

/** Beyond this many paths, the least recently used are forgotten, and get new numbers when they are next used. */
const MAX_INODES = 200_000;
/** The FUSE binding passes an inode number in 32 bits. */
const MAX_NUMBER = 0xffff_ffff;

interface Inode {
  number: number;
  parent: Inode | undefined;
  key: string;
  children?: Map<string, Inode>;
  /** The spellings of its path under which the kernel knows the file's current size. */
  spellings: Set<string>;
}

export class Inodes {
  readonly #root: Inode = { number: 1, parent: undefined, key: '', spellings: new Set() };
  /** Least recently used first. A folder comes after all that it holds. */
  readonly #used = new Set<Inode>();
  #lastNumber = 1;

  constructor(private readonly maxCount = MAX_INODES) {}

  /** Returns the path's number, and notes that the kernel is about to get its current attributes. */
  numberOf(path: string): number {
    const inode = this.#at(path);
    inode.spellings.add(path);
    return inode.number;
  }

  /** Records a change of content, which the kernel has seen only under this spelling. */
  noteChange(path: string): void {
    const { spellings } = this.#at(path);
    for (const other of spellings) if (other !== path) spellings.delete(other);
  }

  /**
   * Whether the kernel may have an old size under this spelling, after a change under another. It is true only once.
   */
  takeStale(path: string): boolean {
    const { spellings } = this.#at(path);
    const isStale = !spellings.has(path);
    spellings.add(path);
    return isStale;
  }

  move(from: string, to: string): void {
    const moved = this.#at(from);
    const replaced = this.#at(to);
    if (moved === replaced) return;
    this.#drop(moved);
    this.#drop(replaced);
    moved.parent = replaced.parent;
    moved.key = replaced.key;
    moved.parent?.children?.set(moved.key, moved);
    moved.spellings = new Set([to]);
    this.#touch(moved);
  }

  remove(path: string): void {
    this.#drop(this.#at(path));
  }

  #at(path: string): Inode {
    let inode = this.#root;
    for (const key of splitPath(path).map(nameKey)) {
      const children = (inode.children ??= new Map<string, Inode>());
      const known = children.get(key);
      inode = known ?? { number: this.#nextNumber(), parent: inode, key, spellings: new Set() };
      children.set(key, inode);
    }
    this.#touch(inode);
    return inode;
  }

  #nextNumber(): number {
    this.#lastNumber = this.#lastNumber === MAX_NUMBER ? 2 : this.#lastNumber + 1;
    return this.#lastNumber;
  }

  #touch(inode: Inode): void {
    for (let at = inode; at.parent; at = at.parent) {
      this.#used.delete(at);
      this.#used.add(at);
    }
    if (this.#used.size <= this.maxCount) return;
    // A tenth is dropped at once, since finding the start of a Set gets slower the more has been deleted there.
    for (const oldest of this.#used) {
      if (this.#used.size <= 0.9 * this.maxCount) break;
      this.#drop(oldest);
    }
  }

  #drop(inode: Inode): void {
    this.#used.delete(inode);
    inode.parent?.children?.delete(inode.key);
  }
}
