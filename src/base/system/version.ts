import { createRequire } from 'node:module';
import { packagePath } from '../package-path.js';

/** Of this package. */
export const VERSION = (
  createRequire(import.meta.url)(packagePath('package.json')) as { version: string }
).version;
