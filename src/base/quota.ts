import { LanStoreError } from './errors.js';
import { formatSize } from './values/units.js';

export interface Quota {
  quotaBytes: number;
  usedBytes: number;
}

/**
 * The error for a file that exceeds the quota, or undefined if it fits. A file that does not raise the user's usage
 * always fits.
 */
export function quotaRefusal(
  { quotaBytes, usedBytes }: Quota,
  size: number,
  replacedBytes: () => number,
): LanStoreError | undefined {
  if (usedBytes + size <= quotaBytes) return undefined;
  const moreBytes = size - replacedBytes();
  if (moreBytes <= 0 || usedBytes + moreBytes <= quotaBytes) return undefined;
  return new LanStoreError(
    'over-quota',
    `Your quota is ${formatSize(quotaBytes)}, you use ${formatSize(usedBytes)}, and that needs ${formatSize(moreBytes)} more. Remove files, or ask an admin for more.`,
  );
}

export function checkQuota(quota: Quota, size: number, replacedBytes: () => number): void {
  const refusal = quotaRefusal(quota, size, replacedBytes);
  if (refusal) throw refusal;
}
