/**
 * Estimates what one upload has left of its user's quota, counting from the leader's first `survey` answer.
 *
 * The nodes fail a whole upload that sends far more than the quota, so files that do not fit must be left out before
 * they are sent. The estimate only refuses: whether a file fits is decided by its commit.
 */
import type { LanStoreError } from '../../base/errors.js';
import { MIB } from '../../base/limits.js';
import { type Quota, quotaRefusal } from '../../base/quota.js';

/**
 * Of files that seem not to fit, this much is sent all the same: the commit decides exactly, and audits its refusals.
 */
const MAX_DOUBTFUL_BYTES = 4 * MIB;

export class QuotaEstimate {
  #quota: Quota | undefined;
  #doubtfulBytes = 0;

  /** A later answer counts some of this upload's files and not others, so only the first is used. */
  noteSurvey(quota: Quota | undefined): void {
    this.#quota ??= quota;
  }

  /** Counts a file against the quota, or returns the refusal that keeps it from being sent. */
  admit(size: number, replacedBytes: number): LanStoreError | undefined {
    if (!this.#quota) return undefined;
    const refusal = quotaRefusal(this.#quota, size, () => replacedBytes);
    if (!refusal) this.#quota.usedBytes += size - replacedBytes;
    else if (this.#doubtfulBytes + size > MAX_DOUBTFUL_BYTES) return refusal;
    else this.#doubtfulBytes += size;
    return undefined;
  }
}
