/** Parsers for the values of options and arguments. */
import { homedir } from 'node:os';
import { InvalidArgumentError } from 'commander';
import { hasCode, LanStoreError } from '../../base/errors.js';
import { parseUuidPath } from '../../base/ids.js';
import { splitStoredPath } from '../../base/paths.js';
import { checkSetting } from '../../base/values/setting-values.js';
import { readWholeNumber, tidy, type Warn } from '../../base/values/user-input.js';
import { checkName } from '../../security/names.js';
import { printWarning } from '../output/output.js';

/**
 * Adapts a parser for commander: an invalid value becomes a usage error, and the warnings about a
 * valid one are printed.
 */
export function argParser<T>(parse: (typed: string, warn: Warn) => T): (typed: string) => T {
  return (typed) => {
    try {
      const warnings: string[] = [];
      const value = parse(typed, (warning) => warnings.push(warning));
      for (const warning of warnings) printWarning(warning);
      return value;
    } catch (error) {
      throw hasCode(error, 'invalid-argument') ? new InvalidArgumentError(error.message) : error;
    }
  };
}

/**
 * A parser that checks a value and returns it as typed. Whoever parses it later prints any
 * warnings.
 */
export function validator(check: (typed: string) => unknown): (typed: string) => string {
  return argParser((typed) => {
    check(typed);
    return typed;
  });
}

/** Collects the values of a repeated option, or of a variadic argument. */
export function repeatable<T>(parse: (typed: string) => T): (typed: string, earlier?: T[]) => T[] {
  return (typed, earlier = []) => [...earlier, parse(typed)];
}

/** Keeps the path as typed, since a slash at its end has a meaning. */
export const remotePath = validator(checkRemote);
export const userName = argParser((typed) => checkName('user', typed.trim()));
export const roleName = argParser((typed) => checkName('role', typed.trim()));
export const erasureCode = argParser((typed) => checkSetting('code', typed));
export const positiveNumber = argParser(wholeNumber(1, Number.MAX_SAFE_INTEGER));

export function checkRemote(typed: string): void {
  if (!parseUuidPath(typed)) splitStoredPath(typed);
}

export function wholeNumber(min: number, max: number): (typed: string) => number {
  return (typed) => {
    const number = readWholeNumber(typed);
    if (number >= min && number <= max) return number;
    throw new LanStoreError(
      'invalid-argument',
      `"${typed}" is not a whole number from ${min} to ${max}.`,
    );
  };
}

export function oneOf<T extends string>(...words: T[]): (typed: string) => T {
  return (typed) => {
    const word = words.find((known) => known === tidy(typed).toLowerCase().replace(/\.$/, ''));
    if (word) return word;
    throw new LanStoreError('invalid-argument', `"${typed}" is none of ${words.join(', ')}.`);
  };
}

/** A shell leaves the `~` of `--data=~/x` alone, and a config file has no shell. */
export function expandHome(path: string): string {
  return path.replace(/^~(?=$|\/)/, () => homedir());
}
