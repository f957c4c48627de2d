import { readFileSync } from 'node:fs';
import t from 'tap';
import { CliCommand } from '../../../src/cli/options/cli-command.js';
import { editConfig, CONFIG_KEYS, parseConfig } from '../../../src/cli/options/config-file.js';
import { addServeCommands } from '../../../src/cli/commands/setup/serve.js';

const TEXT =
  '# The lab\ndata = /srv/lan store\ncapacity = 50G  # or more\nzone = "Röm #1"\nipv6 = yes\nalways-on = no\npeer = a, b:9\n';
const FLAGS = {
  data: '/srv/lan store',
  capacity: 50 * 2 ** 30,
  zone: 'Röm #1',
  ipv6: true,
  alwaysOn: false,
  peer: ['a', 'b:9'],
};

t.test('a config file is read however an editor saves it', async (t) => {
  const utf16 = (text: string) => Buffer.from(text, 'utf16le');
  const versions = [
    ...[
      TEXT,
      `\ufeff${TEXT}`,
      TEXT.replaceAll('\n', '\r\n'),
      TEXT.replaceAll('\n', ' \t\r  '),
      TEXT.replace(/"(.*)"/, '“$1”'),
      TEXT.replaceAll(' = ', ':'),
    ].map((text) => Buffer.from(text)),
    utf16(TEXT),
    utf16(`\ufeff${TEXT}`),
    utf16(`\ufeff${TEXT}`).swap16(),
  ];
  for (const bytes of versions) t.same(parseConfig(bytes, 'f'), FLAGS);
});

t.test('an ambiguous value keeps its meaning, and is warned of with its line', async (t) => {
  const warnings: string[] = [];
  const text = 'capacity = 50\nreserve = 1,5 GB\nclass-hours = mon-fri 9-5';
  t.same(
    parseConfig(Buffer.from(text), 'f', (warning) => warnings.push(warning)),
    {
      capacity: 50,
      reserve: 1.5e9,
      classHours: [{ days: 31, hours: { from: 540, to: 300 } }],
    },
  );
  t.match(warnings, { length: 2, 0: /^f, line 1: .*50 bytes/, 1: /^f, line 3: .*09:00-17:00/ });
});

t.test('spellings of a zone that look alike are one zone', async (t) => {
  t.same(parseConfig(Buffer.from('zone = Ampe\u0300re\u00a0 12'), 'f'), { zone: 'Amp\u00e8re 12' });
});

t.test('a mistake is named with its line', async (t) => {
  const mistakes = {
    'capcity = 1G': /f, line 2: There is no key "capcity"/,
    'capacity = much': /line 2: "much" is not a size/,
    'name = b': /line 2: "name" is set twice/,
    'zone = "open': /line 2: A quote is not closed/,
    'zone =': /line 2: "zone" has no value/,
    '[node]': /line 2: Write "key = value"/,
  };
  for (const [line, message] of Object.entries(mistakes))
    t.throws(() => parseConfig(Buffer.from(`name = a\n${line}`), 'f'), {
      code: 'invalid-argument',
      message,
    });
});

t.test('the shipped file has a sound example of every option of serve', async (t) => {
  const text = readFileSync(new URL('../../../systemd/lanstore.conf', import.meta.url), 'utf8');
  t.same(parseConfig(Buffer.from(text), 'f'), { data: '/var/lib/lanstore' });
  const program = new CliCommand();
  addServeCommands(program);
  const options =
    program.commands
      .find((command) => command.name() === 'serve')
      ?.options.filter((option) => !['config', 'quiet', 'offline'].includes(option.name())) ?? [];
  t.same(CONFIG_KEYS.toSorted(), options.map((option) => option.name()).sort());
  const flags = parseConfig(Buffer.from(text.replace(/^#(?=\w)/gm, '')), 'f');
  t.same(Object.keys(flags).sort(), options.map((option) => option.attributeName()).sort());
});

t.test(
  'an edit replaces a key in its place, and values read back as they were given',
  async (t) => {
    const text = '# Note\nPeer: a\n#zone = x\npeer = b\njoin = secret\nport = 1 # Mine\n';
    t.equal(
      editConfig(text, { peer: ['c'], zone: ['y'], join: [], name: ['z'], port: ['1'] }),
      '# Note\npeer = c\nzone = y\nport = 1 # Mine\nname = z\n',
    );
    for (const zone of ['a #b', '"a"', '#"a"', "'a' ;b", 'a = $&', '“a”'])
      t.same(parseConfig(Buffer.from(editConfig('', { zone: [zone] })), 'f'), { zone });
    t.throws(() => editConfig('', { data: ['/a\nport = 1'] }), /cannot hold/);
  },
);
