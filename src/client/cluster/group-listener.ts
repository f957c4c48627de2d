/**
 * Keeps a client in the discovery multicast groups while it searches for nodes. Its `LeaderFinder` owns it. It leaves
 * the groups soon after the last search, since the log is multicast there too.
 */
import type { Cancel, Clock } from '../../base/clock.js';
import type { Network } from '../../mcast/network.js';

/** The groups are left this long after the last call of `listen`. */
const LINGER_MS = 1000;

export class GroupListener {
  #isJoining = false;
  #isClosed = false;
  #leave: Cancel | undefined;
  #cancelLeaving: Cancel | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly network: Network,
  ) {}

  /** Joins the groups in the background, or extends the stay. Returns true if they have already been joined. */
  listen(): boolean {
    if (this.#leave) this.#leaveLater();
    else if (!this.#isJoining && !this.#isClosed) void this.#join();
    return this.#leave !== undefined;
  }

  close(): void {
    this.#isClosed = true;
    this.#leaveNow();
  }

  async #join(): Promise<void> {
    this.#isJoining = true;
    this.#leave = await this.network.hearGroups?.();
    this.#isJoining = false;
    if (this.#isClosed) this.#leaveNow();
    else if (this.#leave) this.#leaveLater();
  }

  #leaveLater(): void {
    this.#cancelLeaving?.();
    this.#cancelLeaving = this.clock.after(LINGER_MS, () => this.#leaveNow());
  }

  #leaveNow(): void {
    this.#cancelLeaving?.();
    this.#leave?.();
    this.#leave = undefined;
  }
}
