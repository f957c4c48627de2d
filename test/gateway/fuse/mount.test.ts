import { createHash } from 'node:crypto';
import { readdirSync } from 'node:fs';
import t from 'tap';
import { MIB } from '../../../src/base/limits.js';
import { checkFetches, newTarget } from '../../e2e/scene.js';
import { Cluster } from '../../lab/cluster.js';
import { scratchFolder, writeTree } from '../../lab/files.js';
import { bash, startMount } from '../../lab/gateway.js';
import { needs } from '../../lab/needs.js';
import { until } from '../../lab/until.js';
import { SeededRandom } from '../../sim/random.js';

/** Ordinary programs on `lanstore mount`. The mount is touched only by other processes, so that a hang fails a test and not the runner. */

t.test(
  'mounted',
  needs('root', 'fusermount', 'rsync', 'git', 'cc', 'make', 'python3'),
  async (t) => {
    const cluster = await Cluster.start({ nodes: 1 }, t);
    const launch = (args: string[]) => cluster.launch(args);
    const first = await startMount(t, launch);
    const { folder } = first;
    const random = new SeededRandom(1);
    const source = writeTree({
      'big.bin': random.bytes(9 * MIB),
      'a b/ü#.txt': 'odd',
      empty: '',
      'run.sh': '#!/bin/sh\necho ran\n',
      Makefile: 'hello: main.o\n\tcc -o $@ $<\n',
      'main.c': '#include <stdio.h>\nint main(void) { puts("compiled"); }\n',
      ...Object.fromEntries(
        Array.from({ length: 40 }, (_, at) => [`many/${at % 5}/${at}`, random.bytes(at * 100)]),
      ),
    });
    await bash(
      "chmod +x run.sh; ln -s 'a b' link; mkdir hollow; touch -m -d '2020-01-02 03:04:05.678' empty run.sh many",
      source,
    );
    const sh = (script: string) => bash(script, folder, { SOURCE: source, HOME: scratchFolder() });
    const versions = async (path: string) =>
      JSON.parse(await cluster.ok('versions', path, '--json')).length;

    await t.test(
      'cp -a, rsync and tar bring contents, times and modes, and the cluster gets the same',
      async (t) => {
        await sh(
          'cp -a "$SOURCE" cp; rsync -a "$SOURCE/" rsync; mkdir tar; tar -C "$SOURCE" -c --format=posix . | tar -C tar -x; sync .',
        );
        for (const name of ['cp', 'rsync', 'tar']) {
          t.equal(
            await sh(
              `rsync -rltEcni --modify-window=0 "$SOURCE/" ${name} | grep -v '^.L' || true; ${name}/run.sh; TZ=UTC stat -c %y ${name}/empty`,
            ),
            `ran\n${await sh('TZ=UTC stat -c %y "$SOURCE/empty"')}`,
            name,
          );
          await checkFetches(t, cluster, `/${name}`, source);
        }
        t.equal(await versions('/cp/big.bin'), 1);
      },
    );

    await t.test(
      'git clones, commits and finds nothing wrong, and a program compiles and runs',
      async (t) => {
        const git = 'git -c user.name=a -c user.email=a@example.org';
        t.equal(
          await sh(`cp -r "$SOURCE" "$HOME/origin"; (cd "$HOME/origin"; git init -q; git add .; ${git} commit -qm one); git clone -q "$HOME/origin" clone; cd clone
      echo two > empty; ${git} commit -qam two; git gc -q; git fsck --full; git status --porcelain; make -s; ./hello; sync .`),
          'compiled\n',
        );
        const copy = newTarget();
        await cluster.ok('get', '-r', '/clone', copy);
        t.match(await bash('git fsck --full; git log --format=%s', copy), /^two\none\n$/);
      },
    );

    await t.test('each close makes a version, and so does a save by renaming', async (t) => {
      await sh(
        'echo 1 > f; echo 2 >> f; echo 3 > f.new; mv f.new f; exec 5< f; sed -i s/3/4/ f; cat <&5 > old; printf X | dd of=f conv=notrunc,fsync status=none',
      );
      t.same(
        [
          await versions('/f'),
          await cluster.ok('cat', '/f', '--version', '2'),
          await cluster.ok('cat', '/f'),
          await cluster.ok('cat', '/old'),
        ],
        [5, '1\n2\n', 'X\n', '3\n'],
      );
    });

    await t.test(
      'a removed file lives on while it is open, and mistakes get their errno',
      async (t) => {
        t.equal(
          await sh(
            'exec 5<> temporary; echo kept >&5; rm temporary; ls -A | grep -c -e temporary -e fuse || true; cat /proc/self/fd/5',
          ),
          '0\nkept\n',
        );
        for (const [command, message] of [
          ['rmdir cp', /not empty/],
          ['mkdir cp', /exists/],
          ['cat none', /No such/],
          ['ln f g', /not permitted/],
          ["touch $'\\xff'", /multibyte/],
        ] as const)
          t.match(await sh(`${command} 2>&1 || true`), message);
      },
    );

    const python = (script: string) =>
      bash('python3 -c "$SCRIPT"', folder, { SCRIPT: `import fcntl, mmap, os\n${script}` });

    await t.test('only a write that appends goes to the end', async (t) => {
      await python(`
for name in 'mapped', 'switched':
    with open(name, 'w') as file: file.write('0123456789')
with open('mapped', 'a+b', buffering=0) as file, mmap.mmap(file.fileno(), 0) as mapping:
    mapping[2:5] = b'abc'
    mapping.flush()
    file.write(b'+')
    mapping[0:1] = b'd'
descriptor = os.open('switched', os.O_WRONLY | os.O_APPEND)
os.pwrite(descriptor, b'+', 0)
fcntl.fcntl(descriptor, fcntl.F_SETFL, 0)
os.pwrite(descriptor, b'abc', 2)
fcntl.fcntl(descriptor, fcntl.F_SETFL, os.O_APPEND)
os.write(descriptor, b'!')
os.fsync(descriptor)`);
      await sh('sync mapped');
      t.equal(await cluster.ok('cat', '/mapped'), 'd1abc56789+');
      t.equal(await cluster.ok('cat', '/switched'), '01abc56789+!');
    });

    await t.test('all spellings of a name are one file', async (t) => {
      const names = { NFC: '\u00e9\u00fc', NFD: 'e\u0301u\u0308', MIXED: '\u00e9u\u0308' };
      const spelt = (script: string) => bash(script, folder, { ...names, LC_ALL: 'C' });
      await spelt('mkdir $NFD; echo thesis > $NFD/$NFD');
      for (const command of [
        'cp $NFD/$NFD $NFD/$NFC',
        'cp -a $NFD/$MIXED $NFC/$MIXED',
        'cp --remove-destination $NFC/$NFC $MIXED/$NFD',
        'install $NFC/$NFD $NFC/$NFC',
      ])
        t.match(await spelt(`${command} 2>&1 || cat $NFC/$NFC`), /same file\nthesis\n$/, command);
      t.equal(
        await spelt(
          'cd $NFC; cat $NFC; echo more >> $NFD; cat $NFC; rm $NFD; echo new > $NFC; cat $NFD',
        ),
        'thesis\nthesis\nmore\nnew\n',
        'a change under one shows under the other at once',
      );
      await python(`
for old, new in ('a\\u0308', '\\u00e4'), ('\\u00f6', 'o\\u0308'):
    with open(new, 'wb', buffering=0) as file:
        file.write(b'before ')
        os.rename(old, new)
        file.write(b'after')
        assert os.fstat(file.fileno()).st_size == 12
        os.fsync(file.fileno())`);
      for (const path of ['/\u00e4', '/\u00f6'])
        t.equal(
          await cluster.ok('cat', path),
          'before after',
          'an open file outlives its respelling',
        );
    });

    await t.test('an inode number goes with its file', async (t) => {
      const numbers = await sh(
        'mkdir logs; touch logs/a; stat -c %i logs/a; mv logs/a logs/b; touch logs/a; mv logs old-logs; stat -c %i old-logs/{b,a}',
      );
      const [before, moved, successor] = numbers.split('\n');
      t.equal(moved, before);
      t.not(successor, before);
    });

    await t.test("others' changes show, and large files are read at any offset", async (t) => {
      const content = random.bytes(20 * MIB);
      await cluster.launch(['put', '-', '/cp/many/0/0'], { input: content }).succeeded();
      await until(
        'it shows',
        async () => (await sh('stat -c %s cp/many/0/0')) === `${content.length}\n`,
      );
      const parts = await sh(
        'for at in 15000001 7 9000000; do dd if=cp/many/0/0 iflag=skip_bytes,count_bytes skip=$at count=300000 status=none | sha1sum; done',
      );
      t.same(
        parts.match(/\w{40}/g),
        [15_000_001, 7, 9_000_000].map((at) =>
          createHash('sha1')
            .update(content.subarray(at, at + 300_000))
            .digest('hex'),
        ),
      );
    });

    await t.test(
      'an open file keeps its version, and an append goes to its true end',
      async (t) => {
        const put = (text: string) =>
          cluster.launch(['put', '-', '/held'], { input: text }).succeeded();
        const shows = async (name: string) => {
          await cluster.ok('mkdir', `/${name}`);
          await until('it shows', async () => (await sh('ls')).includes(name));
        };
        await put('old');
        await shows('first');
        const accessCheck = scratchFolder();
        const holder = sh(
          `exec 5< held; touch ${accessCheck}/open; for try in $(seq 600); do [ -e ${accessCheck}/go ] && break; sleep 0.1; done; sleep 1.1; stat -c %s held; cat <&5; exec 5<&-; sleep 0.2`,
        );
        await until('it is open', () => readdirSync(accessCheck).length > 0);
        await put('the newer one');
        await shows('second');
        await sh(`touch ${accessCheck}/go`);
        t.equal(await holder, '3\nold');
        await sh('printf ! >> held; sync held');
        t.equal(await cluster.ok('cat', '/held'), 'the newer one!');
      },
    );

    await t.test('a user is refused at once where they may not write', async (t) => {
      const bob = cluster.device('bob');
      await bob.ok('login', (await cluster.ok('invite', 'user', 'bob')).trim());
      await cluster.ok('grant', 'user:bob', 'read', '/cp');
      const { folder: his } = await startMount(t, bob.launch);
      t.match(
        await bash(
          'ls; cat cp/a*/*; for try in "touch cp/new" "rm cp/empty" "mkdir new" "tee cp/run.sh"; do $try 2>&1 </dev/null || true; done; echo mine > home/bob/f',
          his,
        ),
        /^cp\nhome\nodd(.*Permission denied\n){4}$/,
      );
    });

    await t.test(
      'it works on with the cluster off, also after being killed, and catches up',
      async (t) => {
        await cluster.kill(1);
        await sh('echo away > away; mkdir -p new/deep; mv tar new/deep; sync away');
        await first.process.stop();
        const second = await startMount(t, launch, folder);
        t.equal(await sh('cat away new/deep/tar/run.sh | wc -l'), '3\n');
        cluster.serve(1);
        await until(
          'it is sent',
          async () => (await cluster.run('cat', '/away')).stdout === 'away\n',
        );
        await sh('echo last > last');
        // A shell would close a copy of the descriptor, and so save it.
        const script = `fs.writeSync(fs.openSync(process.argv[1], 'w'), 'ha'); console.log('open'); setTimeout(() => {}, 60_000)`;
        const writer = cluster.spawn([process.execPath, '-e', script, `${folder}/last`]);
        await until('it has written half', () => writer.stdout !== '');
        t.match(await second.process.stop('SIGINT'), { code: 0, stderr: /still open/ });
        await writer.stop();
        t.equal(await cluster.ok('cat', '/last#1'), 'ha');
        t.same([await cluster.ok('cat', '/last'), readdirSync(folder)], ['last\n', []]);
        await checkFetches(t, cluster, '/new/deep/tar', source);
      },
    );
  },
);
