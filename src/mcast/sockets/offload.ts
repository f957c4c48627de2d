import { addons } from '../../base/system/addons.js';

/** The addon in native/offload.c. A negative result is an errno. */
export interface Offload {
  /** `adopt` gets the descriptor before it is bound, and owns it from then on, also if binding fails. */
  open(host: string, port: number, isShared: boolean, adopt: (descriptor: number) => void): number;
  send(descriptor: number, host: string, port: number, bytes: Buffer, segmentBytes: number): number;
  discard(memory: ArrayBufferLike): void;
}

/** The addon, or why there is none. */
export function loadOffload(): Offload | string {
  if (process.env.LANSTORE_OFFLOAD === '0') return 'off: LANSTORE_OFFLOAD=0 is set';
  if (process.platform !== 'linux') return 'off: it needs Linux';
  const addon = addons.offload() as Offload | Error;
  return addon instanceof Error ? 'off: the addon is not built' : addon;
}
