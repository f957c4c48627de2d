import { hostname } from 'node:os';
import { MAX_LABEL_BYTES } from '../limits.js';

export function machineName(): string {
  return (
    hostname()
      .replace(/\..*/, '')
      .replace(/[^\w-]/g, '')
      .slice(0, MAX_LABEL_BYTES) || 'node'
  );
}
