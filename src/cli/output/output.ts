/**
 * All output of the commands: results go to stdout, and notes, warnings and errors to stderr. Every
 * function but `write` escapes control codes, so that a file's name cannot drive the terminal.
 */
import { once } from 'node:events';

const ERASE_LINE = '\r\x1b[K';
/** Control codes, and the marks that reorder text or break lines. */
const UNPRINTABLE = /[\p{Cc}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu;
const SHORT_ESCAPES: Record<string, string> = { '\n': '\\n', '\r': '\\r', '\t': '\\t' };

/** The flags `--json` and `--quiet`. */
export interface OutputFlags {
  json?: boolean;
  quiet?: boolean;
}

function unicodeEscape(character: string): string {
  return `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
}

/** Escapes the characters of untrusted text that a terminal would act on. */
export function printable(text: string): string {
  return text.replace(
    UNPRINTABLE,
    (character) => SHORT_ESCAPES[character] ?? unicodeEscape(character),
  );
}

/**
 * JSON leaves some control codes unescaped. This escapes them too, and they parse back the same.
 */
export function toJson(value: unknown, indent?: number): string {
  return JSON.stringify(value, undefined, indent).replace(UNPRINTABLE, (character) =>
    character === '\n' ? character : unicodeEscape(character),
  );
}

/**
 * Writes raw bytes to stdout. It waits while the reader is behind, so that a long listing does not
 * pile up in memory.
 */
export async function write(text: string | Buffer): Promise<void> {
  if (!process.stdout.write(text)) await once(process.stdout, 'drain');
}

export function print(...lines: string[]): Promise<void> {
  return write(lines.map((line) => `${printable(line)}\n`).join(''));
}

export function printJson(value: unknown): Promise<void> {
  return write(`${toJson(value, 2)}\n`);
}

/** Prints what a command was asked for: `value` with `--json`, and otherwise the lines. */
export function printResult(
  { json }: OutputFlags,
  value: unknown,
  ...lines: string[]
): Promise<void> {
  return json ? printJson(value) : print(...lines);
}

/** Like `printResult`, for lines that only report what was done, which `--quiet` leaves out. */
export function printSummary(
  flags: OutputFlags,
  value: unknown,
  ...lines: string[]
): Promise<void> {
  return printResult(flags, value, ...(flags.quiet ? [] : lines));
}

/** Prints a line on stderr, in place of the progress line if there is one. */
export function printNote(text: string): void {
  process.stderr.write(`${isTerminal() ? ERASE_LINE : ''}${printable(text)}\n`);
}

export function printWarning(text: string): void {
  printNote(`lanstore: warning: ${text}`);
}

export function printError(text: string): void {
  printNote(`lanstore: ${text}`);
}

export function isTerminal(): boolean {
  return process.stderr.isTTY && process.env.TERM !== 'dumb';
}

export function showTransientLine(text: string): void {
  process.stderr.write(ERASE_LINE + text.slice(0, (process.stderr.columns || 80) - 1));
}

/** Aligns rows in columns, of which those in `rightAligned` hold numbers. */
export function table(rows: string[][], rightAligned: number[] = []): string[] {
  const cells = rows.map((row) => row.map(printable));
  const widthOf = (column: number): number =>
    cells.reduce((width, row) => Math.max(width, row[column]?.length ?? 0), 0);
  const widths = (cells[0] ?? []).map((_, column) => widthOf(column));
  return cells.map((row) =>
    row
      .map((cell, column) =>
        rightAligned.includes(column)
          ? cell.padStart(widths[column] ?? 0)
          : cell.padEnd(column < row.length - 1 ? (widths[column] ?? 0) : 0),
      )
      .join('  ')
      .trimEnd(),
  );
}

/**
 * Prints records as JSON, or as a table with a heading. A column that is empty in every row is left
 * out.
 */
export async function printRecords<T>(
  records: T[],
  json: boolean | undefined,
  columns: Record<string, (record: T) => string | number | undefined>,
): Promise<void> {
  if (json) return printJson(records);
  const shown = Object.entries(columns).filter(
    ([, cell]) => records.length === 0 || records.some((record) => (cell(record) ?? '') !== ''),
  );
  const rows = records.map((record) => shown.map(([, cell]) => String(cell(record) ?? '')));
  for (const line of table([shown.map(([heading]) => heading), ...rows])) await print(line);
}

/** Formats as `2027-01-31 18:00`, in this machine's time zone. */
export function formatTime(time: Date, withSeconds = false): string {
  const local = new Date(time.getTime() - time.getTimezoneOffset() * 60_000).toISOString();
  return local.replace(withSeconds ? /T(.{8}).*/ : /T(.{5}).*/, ' $1');
}

export function warnOfEarlierLogin(path: string): void {
  printWarning(
    `This replaces your earlier login, which is kept as ${path}. To go back to it, rename that to profile.json.`,
  );
}
