import type { OutsideBackend } from './outside/outside-backend.js';

/** The store as it is now, outside paths included, with no cache. `openRemote` puts one together. */
export type Remote = OutsideBackend;
