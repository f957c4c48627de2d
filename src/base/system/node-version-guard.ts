/** The library imports this first, so that an old Node.js is named before another module fails on it. */
import { checkNodeVersion } from './node-version.js';

checkNodeVersion();
