import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import type { ClusterStatus } from '../../src/index.js';
import type { Launch, Process } from './process.js';

export interface Look {
  status?: ClusterStatus;
  failure?: string;
}

const OBSERVER = fileURLToPath(new URL('observer.js', import.meta.url));

/** Asks for a cluster's status through one long-lived process, which may be on another host. */
export class StatusWatch {
  readonly #process: Process;
  readonly #waiting = new Map<string, (look: Look) => void>();
  #lookCount = 0;

  constructor(spawn: (command: string[], launch: Launch) => Process) {
    this.#process = spawn([process.execPath, OBSERVER], { input: 'open' });
    createInterface({ input: this.#process.child.stdout! }).on('line', (line) => {
      const { id, ...look } = JSON.parse(line);
      this.#waiting.get(id)?.(look);
      this.#waiting.delete(id);
    });
  }

  look(): Promise<Look> {
    const id = String(this.#lookCount++);
    return new Promise((resolve, reject) => {
      this.#waiting.set(id, resolve);
      this.#process.child.stdin?.write(`${id}\n`);
      void this.#process.result.then(({ code, stderr }) =>
        reject(new Error(`The observer ended with ${code}: ${stderr}`)),
      );
    });
  }
}
