/** The peer: one Samba server with signing on, and smbclient. */
import { mkdirSync, writeFileSync } from 'node:fs';
import { userInfo } from 'node:os';
import { join } from 'node:path';
import { scratchFolder } from '../test/lab/files.js';
import type { Lan } from '../test/lab/lan.js';
import { Process } from '../test/lab/process.js';
import { until } from '../test/lab/until.js';

const USER = userInfo().username;
const PASSWORD = 'bench';
const FOLDER_SETTINGS = [
  'private dir',
  'lock directory',
  'state directory',
  'cache directory',
  'pid directory',
  'ncalrpc dir',
];

export class Samba {
  readonly #folder = scratchFolder();
  readonly #config = join(this.#folder, 'smb.conf');
  #server: Process | undefined;

  constructor(
    private readonly lan: Lan,
    private readonly serverHost: number,
    private readonly clientHost: number,
  ) {}

  async start(): Promise<void> {
    const state = join(this.#folder, 'state');
    const share = join(this.#folder, 'share');
    for (const folder of [state, share]) mkdirSync(folder);
    const lines = [
      '[global]',
      'server signing = mandatory',
      'client signing = required',
      'load printers = no',
      'disable netbios = yes',
      `log file = ${join(state, 'log')}`,
      ...FOLDER_SETTINGS.map((setting) => `${setting} = ${state}`),
      '[store]',
      `path = ${share}`,
      'read only = no',
    ];
    writeFileSync(this.#config, `${lines.join('\n')}\n`);
    const onServer = (...command: string[]) => this.lan.command(this.serverHost, command);
    await new Process(onServer('smbpasswd', '-c', this.#config, '-s', '-a', USER), {
      input: `${PASSWORD}\n${PASSWORD}\n`,
    }).succeeded();
    // It would take a socket on stdin for a client, and it signals its whole process group when it ends.
    const script = 'exec setsid smbd --foreground --no-process-group -s "$0" </dev/null';
    this.#server = new Process(onServer('sh', '-c', script, this.#config));
    await until(
      'Samba answers',
      async () => (await new Process(this.#client('ls')).result).code === 0,
      200,
    );
  }

  putCommand(local: string, remote: string): string[] {
    return this.#client(`mkdir ${remote}; cd ${remote}; lcd ${local}; recurse; prompt; mput *`);
  }

  /** `local` must exist. */
  getCommand(remote: string, local: string, host?: number): string[] {
    return this.#client(`cd ${remote}; lcd ${local}; recurse; prompt; mget *`, host);
  }

  async stop(): Promise<void> {
    await this.#server?.stop('SIGTERM');
  }

  #client(script: string, host = this.clientHost): string[] {
    const share = `//10.77.0.${this.serverHost}/store`;
    const command = [
      'smbclient',
      share,
      '-s',
      this.#config,
      '-U',
      `${USER}%${PASSWORD}`,
      // Its own 20 s run out on a crowded port, and leave a short file with exit code 0.
      '--timeout=600',
      '-d',
      '0',
      '-c',
      script,
    ];
    return this.lan.command(host, command);
  }
}
