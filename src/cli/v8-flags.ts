import { setFlagsFromString } from 'node:v8';

/**
 * V8 counts each received datagram against the growth that it allows a small heap. Without this
 * flag it runs a full collection for every 8 MB received, which takes a third of a busy node's CPU
 * time.
 */
export function tuneGarbageCollector(): void {
  setFlagsFromString('--heap-growing-percent=100');
}
