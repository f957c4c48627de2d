/**
 * Returns an idle process's memory to the system. Left alone, V8 keeps dead buffers until it next allocates, and malloc
 * keeps their memory even then.
 */
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { addons } from './addons.js';

let collect: (() => void) | undefined;

/** Runs a full garbage collection. V8 frees the dead buffers afterwards, in the background. */
export function collectGarbage(): void {
  if (!collect) setFlagsFromString('--expose-gc');
  collect ??= runInNewContext('gc') as () => void;
  collect();
}

/** Has malloc return freed memory, through native/memory.c. Without that addon, the memory is only reused. */
export function trimAllocator(): void {
  const addon = addons.memory() as { trim(): void } | Error;
  if (!(addon instanceof Error)) addon.trim();
}
