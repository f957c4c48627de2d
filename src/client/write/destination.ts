/**
 * A run of packs that go to one placement group under one policy: those of one large file, or of several small ones.
 *
 * The leader picks the group with the run's first pack. The others wait for that answer, and then ask to stay there.
 */
import { MIB } from '../../base/limits.js';
import { DEFAULT_POLICY, isSamePolicy, type StoragePolicy } from '../../protocol/availability.js';
import type { RequestOf, ResponseOf } from '../../protocol/calls.js';

/** The next file begins a new run once a run has this many bytes, which spreads a large tree over the machines. */
const RUN_BYTES = 64 * MIB;

type Placement = ResponseOf<'placePack'>;
export type GroupWish = Pick<RequestOf<'placePack'>, 'path' | 'group' | 'follows'>;

/** Where a file is to go. `group` or `follows` is set if it builds on bytes that are stored already. */
export interface FileTarget extends GroupWish {
  path: string;
  policy?: StoragePolicy | undefined;
}

export class Destination {
  bytes = 0;
  #group: number | undefined;
  #firstAnswer: Promise<unknown> | undefined;

  constructor(private readonly target: FileTarget) {
    this.#group = target.group;
  }

  /** Whether another file may go on in this run, and so share a pack with the file before. */
  takes({ policy = DEFAULT_POLICY, group }: FileTarget): boolean {
    if (!isSamePolicy(policy, this.target.policy ?? DEFAULT_POLICY)) return false;
    return group === undefined ? this.bytes < RUN_BYTES : group === this.#group;
  }

  async place(ask: (wish: GroupWish) => Promise<Placement>): Promise<Placement> {
    if (this.#firstAnswer) await this.#firstAnswer;
    const { path, follows } = this.target;
    const asking = ask({ path, follows, group: this.#group }).then((placement) => {
      this.#group = placement.assignment?.group;
      return placement;
    });
    this.#firstAnswer ??= asking.catch(() => undefined);
    return asking;
  }
}
