/** How a call of the dashboard's API is declared: a schema for its input, and a function that runs it. */
import * as v from 'valibot';
import { MAX_PATH_BYTES } from '../../base/limits.js';
import type { Warn } from '../../base/values/user-input.js';
import { parseDuration } from '../../base/values/units.js';
import type { Bearer, LanStore } from '../../client/index.js';
import { HttpError } from '../http/http-error.js';
import type { MemoryAccount } from '../memory/memory-budget.js';
import { ITEM_BYTES } from '../memory/memory-costs.js';

export interface ApiContext {
  bearer: Bearer;
  store: LanStore;
  signal: AbortSignal;
  /** Adds a warning to the answer. */
  warn: Warn;
  account: MemoryAccount;
}

export interface ApiCall<Input, Output> {
  /** Never set. It only carries the input's type to the dashboard. */
  input?: Input;
  run(given: unknown, context: ApiContext): Promise<Output>;
}

/**
 * The warnings of `typedValue` in the current parse. Valibot passes no context to a transform, and a parse is
 * synchronous, so one list serves all requests.
 */
const fieldWarnings: string[] = [];

/** Declares a call. The shape of its fields is checked here, and their meaning by the library and the nodes. */
export function call<Fields extends v.ObjectEntries, Output>(
  fields: Fields,
  run: (
    input: v.InferOutput<v.StrictObjectSchema<Fields, undefined>>,
    context: ApiContext,
  ) => Promise<Output>,
): ApiCall<v.InferInput<v.StrictObjectSchema<Fields, undefined>>, Output> {
  const schema = v.strictObject(fields);
  return {
    run(given, context) {
      fieldWarnings.length = 0;
      const { success, output, issues } = v.safeParse(schema, given, { abortEarly: true });
      for (const warning of fieldWarnings) context.warn(warning);
      if (success) return run(output, context);
      throw new HttpError(400, `${v.getDotPath(issues[0]) ?? 'The body'}: ${issues[0].message}.`);
    },
  };
}

export const text = v.pipe(v.string(), v.maxLength(MAX_PATH_BYTES));
export const count = v.pipe(v.number(), v.safeInteger(), v.minValue(0));
export const flag = v.optional(v.boolean(), false);

/** A field that holds a value as people type it, such as "2h". The parser's warnings go into the answer. */
export function typedValue<T>(parse: (typed: string, warn: Warn) => T): v.GenericSchema<string, T> {
  return v.pipe(
    text,
    v.transform((typed) => parse(typed, (warning) => fieldWarnings.push(warning))),
  );
}

export const duration = typedValue(parseDuration);

/** Collects up to `maxCount` wanted items, and tells whether there are more. The account is charged for each. */
export async function firstOf<T extends { path: string }>(
  account: MemoryAccount,
  all: AsyncIterable<T>,
  maxCount: number,
  isWanted: (item: T) => boolean,
): Promise<{ items: T[]; more: boolean }> {
  const items: T[] = [];
  for await (const item of all) {
    if (!isWanted(item)) continue;
    if (items.length === maxCount) return { items, more: true };
    account.reserve(ITEM_BYTES + item.path.length);
    items.push(item);
  }
  return { items, more: false };
}
