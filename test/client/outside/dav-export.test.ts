import { once } from 'node:events';
import { chmodSync, existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { type AddressInfo, createServer } from 'node:net';
import { dirname, join } from 'node:path';
import t from 'tap';
import { DavExport } from '../../../src/client/outside/dav-export.js';
import { fingerprint, scratchFolder, writeTree } from '../../lab/files.js';
import { ask } from '../../lab/gateway.js';
import { needs } from '../../lab/needs.js';
import { Process } from '../../lab/process.js';
import { until } from '../../lab/until.js';

/** What `attach` asks of a server, against Debian's nginx and Apache. Each runs as one process, on loopback. */

const NGINX_MODULE = 'lib/nginx/modules/ngx_http_dav_ext_module.so';
const nginxModule = existsSync(`/usr/${NGINX_MODULE}`)
  ? `/usr/${NGINX_MODULE}`
  : `/usr/local/${NGINX_MODULE}`;
const APACHE_MODULES = ['mpm_event', 'authz_core', 'dav', 'dav_fs'];

const SERVERS = {
  nginx: {
    needs: ['nginx', nginxModule],
    command: (config: string) => ['nginx', '-e', 'stderr', '-c', config],
    config: (work: string, port: number) => `load_module ${nginxModule};
      daemon off; master_process off; pid ${work}/pid; events {}
      http {
        access_log off;
        ${['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((kind) => `${kind}_temp_path ${work}/${kind};`).join(' ')}
        server { listen 127.0.0.1:${port}; root ${work}/root; dav_methods PUT DELETE MKCOL COPY MOVE; dav_ext_methods PROPFIND OPTIONS; }
      }`,
  },
  Apache: {
    needs: ['apache2'],
    command: (config: string) => ['apache2', '-X', '-f', config],
    config: (work: string, port: number) => `ServerName localhost
      ${[...APACHE_MODULES, 'dir'].map((name) => `LoadModule ${name}_module /usr/lib/apache2/modules/mod_${name}.so`).join('\n')}
      Listen 127.0.0.1:${port}
      User nobody
      Group nogroup
      PidFile ${work}/pid
      DefaultRuntimeDir ${work}
      ErrorLog ${work}/log
      DocumentRoot ${work}/root
      DavLockDB ${work}/locks
      <Directory ${work}/root>
        Dav On
      </Directory>`,
  },
};

async function freePort(): Promise<number> {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address() as AddressInfo;
  await once(server.close(), 'close');
  return port;
}

for (const [name, plan] of Object.entries(SERVERS))
  t.test(
    `${name}: files and folders are written, renamed and removed`,
    needs(...plan.needs),
    async (t) => {
      const work = scratchFolder();
      const top = join(work, 'root', 'top');
      mkdirSync(top, { recursive: true });
      // Apache does not run as root.
      for (const folder of [work, top]) chmodSync(folder, 0o777);
      chmodSync(dirname(top), 0o755);
      const port = await freePort();
      writeFileSync(join(work, 'config'), plan.config(work, port));
      const process = new Process(plan.command(join(work, 'config')));
      t.teardown(() => process.stop());
      await until('it listens', () => {
        if (!process.isRunning) throw new Error(process.stderr);
        return ask(`http://127.0.0.1:${port}`, 'OPTIONS', '/').catch(() => undefined);
      });

      const server = new DavExport(`http://127.0.0.1:${port}/top/`);
      const { signal } = new AbortController();
      for (const path of ['/a b/deep/ü#.txt', '/a b/f', '/gone/f']) {
        const writing = await server.beginWrite(path);
        await writing.add(Buffer.from(path));
        await writing.finish({ mtimeMs: 0, executable: false });
      }
      await server.move('/a b', '/c ö');
      await server.move('/c ö/deep', '/up');
      await server.move('/c ö/f', '/up/g');
      await t.rejects(server.move('/up', '/c ö'), { code: 'exists' });
      await t.rejects(
        server.move('/gone', '/up/g'),
        { code: 'exists' },
        'a folder replaces no file',
      );
      await server.remove('/gone', true, signal);
      await server.remove('/c ö', false, signal);
      t.same((await server.list('/up', signal)).map((item) => item.name).sort(), ['g', 'ü#.txt']);
      const { stamp } = await server.stat('/up/g');
      t.equal(String(await server.read('/up/g', { stamp, start: 1, bytes: 3 }, signal)), 'a b');
      t.same(
        fingerprint(top),
        fingerprint(writeTree({ 'up/ü#.txt': '/a b/deep/ü#.txt', 'up/g': '/a b/f' })),
      );
    },
  );
