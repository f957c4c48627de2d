// The import rules that `npm run lint` enforces. docs/architecture.md explains the folders.
import { readdirSync } from 'node:fs';

/** What each folder of src/ may import, besides base. Of the folders in `types`, it may import only types. */
const FOLDERS = {
  base: {},
  fec: {},
  security: {},
  group: {},
  mcast: { code: ['security'] },
  persist: { code: ['group'] },
  protocol: { code: ['mcast'] },
  catalog: { code: ['persist', 'security', 'protocol'] },
  shards: { code: ['fec', 'mcast'], types: ['persist'] },
  client: { code: ['fec', 'security', 'mcast', 'protocol', 'persist', 'shards'] },
  node: {
    code: [
      'fec',
      'security',
      'group',
      'mcast',
      'persist',
      'catalog',
      'protocol',
      'shards',
      'client',
    ],
  },
  doctor: { code: ['security', 'mcast', 'persist', 'protocol', 'client', 'node'] },
  gateway: { code: ['client'], types: ['protocol'] },
  web: { types: ['gateway'] },
};

/**
 * The layers within a folder, the lowest first. A layer names subfolders and files, and `*` stands
 * for the files that no layer names. Nothing may import from a higher layer, types included.
 */
const LAYERS = {
  base: [
    ['errors.ts', 'limits.ts', 'package-path.ts', 'codes.ts', 'codec.ts', 'text.ts'],
    ['system', 'values'],
    ['*'],
  ],

  mcast: [
    ['address.ts', 'datagram.ts', 'network.ts'],
    ['sockets'],
    ['channel'],
    ['*'],
    ['endpoint.ts'],
  ],

  persist: [['*'], ['sqlite'], ['log', 'shards']],

  protocol: [['records.ts'], ['*'], ['commands.ts'], ['calls'], ['calls.ts'], ['invoke.ts']],

  catalog: [
    ['*'],
    ['cluster'],
    ['data'],
    ['users'],
    ['tree'],
    ['tables.ts'],
    ['permissions'],
    ['edit'],
    ['commands'],
    ['catalog.ts'],
  ],

  client: [
    ['cluster'],
    ['backend'],
    ['read'],
    ['write'],
    ['cluster-backend.ts'],
    ['files'],
    ['shared-stream'],
    ['outside'],
    ['remote.ts'],
    ['sync'],
    ['admin'],
    ['store.ts'],
    ['connect.ts'],
    ['bearer.ts'],
    ['index.ts'],
  ],

  node: [
    ['runtime.ts', 'local-state.ts', 'worker.ts'],
    ['disk', 'host'],
    ['peers'],
    ['log'],
    ['access', 'placement'],
    ['storage', 'writes'],
    ['metadata', 'repair'],
    ['availability', 'membership', 'monitoring'],
    ['calls'],
    ['assemble.ts', 'housekeeping.ts'],
    ['node.ts', 'storage-node.ts'],
    ['lifecycle'],
  ],

  gateway: [
    ['memory'],
    ['http'],
    ['pages.ts', 'waking-pages.ts'],
    ['api', 'auth', 'dav', 'fuse'],
    ['*'],
  ],

  cli: [
    ['interrupt.ts', 'output'],
    ['options', 'with-store.ts'],
    ['completion', 'gateway', 'service', 'run-transfer.ts'],
    ['commands', 'demo.ts'],
    ['*'],
  ],

  web: [
    ['api.ts', 'format.ts'],
    ['state'],
    ['styles', 'ui'],
    ['overview', 'people'],
    ['availability'],
    ['files'],
    ['*'],
  ],
};

const anyOf = (folders) => `^src/(${folders.join('|')})/`;

function folderRules([folder, { code = [], types = [] }]) {
  const from = { path: anyOf([folder]) };
  return [
    {
      name: `imports-of-${folder}`,
      from,
      to: { path: '^src/', pathNot: anyOf([folder, 'base', ...code, ...types]) },
    },
    ...types.map((other) => ({
      name: `only-types-of-${other}-in-${folder}`,
      from,
      to: { path: anyOf([other]), dependencyTypesNot: ['type-only'] },
    })),
  ];
}

function layerRules([folder, layers]) {
  const named = layers.flat();
  const unnamed = readdirSync(`src/${folder}`, { withFileTypes: true }).filter(
    ({ name }) => !named.includes(name),
  );
  const unplaced = unnamed.find((entry) => entry.isDirectory() || !named.includes('*'));
  if (unplaced) throw new Error(`Give src/${folder}/${unplaced.name} a place in LAYERS.`);

  const pathOf = (names) => {
    const expanded = names.flatMap((name) => (name === '*' ? unnamed.map((e) => e.name) : name));
    return `^src/${folder}/(${expanded.join('|')})(/|$)`;
  };
  return layers.slice(0, -1).map((layer, at) => ({
    name: `layers-of-${folder}`,
    from: { path: pathOf(layer) },
    to: { path: pathOf(layers.slice(at + 1).flat()) },
  }));
}

export default {
  forbidden: [
    { name: 'no-cycles', from: {}, to: { circular: true } },
    { name: 'no-unresolved-imports', from: {}, to: { couldNotResolve: true, path: '^[.]' } },
    {
      name: 'gateways-use-the-entry-of-the-client',
      from: { path: '^src/gateway/' },
      to: { path: '^src/client/', pathNot: '^src/client/index[.]ts$' },
    },
    ...Object.entries(FOLDERS).flatMap(folderRules),
    ...Object.entries(LAYERS).flatMap(layerRules),
  ].map((rule) => ({ severity: 'error', ...rule })),
  options: { tsPreCompilationDeps: true, doNotFollow: 'node_modules' },
};
