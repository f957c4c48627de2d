const DATE_TIME = new Intl.DateTimeFormat(undefined, { dateStyle: 'medium', timeStyle: 'short' });
const TIME = new Intl.DateTimeFormat(undefined, { timeStyle: 'medium' });

export const byName = new Intl.Collator(undefined, { numeric: true }).compare;

/** Formats null, which is what JSON makes of a date that is out of range, as an empty text. */
export function formatDateTime(moment: string | number | null): string {
  return moment === null ? '' : DATE_TIME.format(new Date(moment));
}

/** Formats a moment as a time of day if it is today, and with its date otherwise. */
export function formatRecent(timeMs: number): string {
  return new Date(timeMs).toDateString() === new Date().toDateString()
    ? TIME.format(timeMs)
    : formatDateTime(timeMs);
}

/** A share below 1 never shows as 100%. */
export function formatPercent(share: number): string {
  return `${Math.min(share < 1 ? 99 : Infinity, Math.round(100 * share))}%`;
}

export function parentOf(path: string): string {
  return path.slice(0, path.lastIndexOf('/')) || '/';
}
