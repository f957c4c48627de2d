import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { addons } from './addons.js';

/** Left alone, V8 keeps dead buffers until it next allocates, and malloc keeps them even then. */

let collect: (() => void) | undefined;

/** V8 frees the buffers that it finds dead in the background. */
export function collectGarbage(): void {
  if (!collect) setFlagsFromString('--expose-gc');
  collect ??= runInNewContext('gc') as () => void;
  collect();
}

/** The addon in native/memory.c. Without it, freed memory is only reused and not returned. */
export function trimAllocator(): void {
  const addon = addons.memory() as { trim(): void } | Error;
  if (!(addon instanceof Error)) addon.trim();
}
