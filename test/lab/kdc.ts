/** An MIT KDC of the test's own, on loopback. */
import { execFileSync, spawnSync } from 'node:child_process';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { scratchFolder } from './files.js';
import { Process } from './process.js';
import { until } from './until.js';

export const KDC_PROGRAMS = ['krb5kdc', 'kdb5_util', 'kadmin.local', 'kinit'];
const REALM = 'LAB.TEST';

export class Kdc {
  readonly folder = scratchFolder();
  /** Keeps every Kerberos library away from the machine's own realm, caches and DNS. */
  readonly env = {
    KRB5_CONFIG: join(this.folder, 'krb5.conf'),
    KRB5_KDC_PROFILE: join(this.folder, 'krb5.conf'),
    KRB5CCNAME: `FILE:${join(this.folder, 'none')}`,
    KRB5_CLIENT_KTNAME: join(this.folder, 'none'),
    KRB5RCACHEDIR: this.folder,
  };
  #process: Process | undefined;

  async start(): Promise<void> {
    const socket = createSocket('udp4').bind(0, '127.0.0.1');
    await once(socket, 'listening');
    const address = `127.0.0.1:${socket.address().port}`;
    socket.close();
    writeFileSync(
      this.env.KRB5_CONFIG,
      `[libdefaults]
 default_realm = ${REALM}
 dns_lookup_kdc = false
 dns_lookup_realm = false
 dns_canonicalize_hostname = false
 qualify_shortname = ""
 rdns = false
[realms]
 ${REALM} = {
  kdc = ${address}
  kdc_listen = ${address}
  kdc_tcp_listen = ""
  database_name = ${this.folder}/principals
  key_stash_file = ${this.folder}/stash
 }
[logging]
 default = FILE:${this.folder}/log
`,
    );
    this.#run('kdb5_util', 'create', '-s', '-P', 'master');
    this.#process = new Process(['krb5kdc', '-n'], { env: this.env });
  }

  /** Makes a principal, and returns the path of its keytab. */
  keytab(name: string): string {
    const path = join(this.folder, `${name.replace('/', '-')}.keytab`);
    this.#run('kadmin.local', 'add_principal', '-randkey', name);
    this.#run('kadmin.local', 'ktadd', '-k', path, name);
    return path;
  }

  /** Makes a principal, and returns the environment of someone who has run kinit as it. */
  async ticket(name: string): Promise<Record<string, string>> {
    const keytab = this.keytab(name);
    const env = { ...this.env, KRB5CCNAME: `FILE:${keytab}.cache` };
    await until(
      'the KDC answers',
      () =>
        spawnSync('kinit', ['-k', '-t', keytab, name], { env: { ...process.env, ...env } })
          .status === 0,
    );
    return env;
  }

  async stop(): Promise<void> {
    await this.#process?.stop();
  }

  #run(program: string, ...args: string[]): void {
    execFileSync(program, args, { env: { ...process.env, ...this.env }, stdio: 'pipe' });
  }
}
