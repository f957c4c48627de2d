import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';

export const LANSTORE = [
  process.execPath,
  fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url)),
];

export interface Result {
  /** The exit code, or the signal's name. */
  code: number | string;
  bytes: Buffer;
  stdout: string;
  stderr: string;
}

export interface Launch {
  env?: Record<string, string>;
  cwd?: string;
  /** `open` leaves stdin for the test to write to. */
  input?: Buffer | string | 'open';
}

const running = new Set<ChildProcess>();
process.on('exit', () => running.forEach((child) => child.kill('SIGKILL')));

/** Nothing of the developer's own set-up, or the test runner's, may reach the product. */
function cleanEnvironment(): NodeJS.ProcessEnv {
  const kept = Object.entries(process.env).filter(
    ([name]) => !/^(DBUS|LANSTORE|NODE|TAP|XDG)_/.test(name),
  );
  return Object.fromEntries(kept);
}

/** A child process that ends with this one at the latest. */
export class Process {
  readonly child: ChildProcess;
  readonly result: Promise<Result>;
  stderr = '';
  readonly #output: Buffer[] = [];

  constructor(
    private readonly command: string[],
    { env, cwd, input }: Launch = {},
  ) {
    const child = (this.child = spawn(command[0], command.slice(1), {
      cwd,
      env: { ...cleanEnvironment(), ...env },
    }));
    running.add(child);
    child.stdout.on('data', (block) => this.#output.push(block));
    child.stderr.setEncoding('utf8').on('data', (text) => (this.stderr += text));
    child.stdin.on('error', () => undefined);
    if (input !== 'open') child.stdin.end(input);
    this.result = once(child, 'close').then(([code, signal]) => {
      running.delete(child);
      const bytes = Buffer.concat(this.#output);
      return { code: code ?? signal, bytes, stdout: bytes.toString(), stderr: this.stderr };
    });
  }

  get stdout(): string {
    return Buffer.concat(this.#output).toString();
  }

  get isRunning(): boolean {
    return running.has(this.child);
  }

  stop(signal: NodeJS.Signals = 'SIGKILL'): Promise<Result> {
    this.child.kill(signal);
    return this.result;
  }

  /** Throws unless it exits with 0. */
  async succeeded(): Promise<Result> {
    const result = await this.result;
    if (result.code === 0) return result;
    throw new Error(`${this.command.join(' ')} ended with ${result.code}: ${result.stderr}`);
  }
}
