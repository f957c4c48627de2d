import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import tseslint from 'typescript-eslint';

/** Which folders of src/ each one may import, besides base. `types` are for type imports only. */
const rooms = {
  base: {},
  fec: {},
  security: {},
  group: {},
  mcast: { code: ['security'] },
  persist: { code: ['group'] },
  catalog: { code: ['persist', 'security'] },
  protocol: { code: ['mcast'], types: ['catalog'] },
  client: { code: ['fec', 'security', 'mcast', 'protocol', 'persist'] },
  node: { code: ['fec', 'security', 'group', 'mcast', 'persist', 'catalog', 'protocol', 'client'] },
  doctor: { code: ['security', 'mcast', 'persist', 'protocol', 'client', 'node'] },
  gateway: { code: ['client'], types: ['protocol'] },
  web: { types: ['gateway'] },
};

function importRule(room, { code = [], types = [] }) {
  const patterns = [...Object.keys(rooms), 'cli']
    .filter((other) => ![room, 'base', ...code].includes(other))
    .map((other) => ({
      regex: `^(\\.\\./)+${other}/`,
      allowTypeImports: types.includes(other),
      message: `src/${room} may not import src/${other}: see docs/architecture.md.`,
    }));
  return {
    files: [`src/${room}/**/*.{ts,tsx}`],
    rules: { '@typescript-eslint/no-restricted-imports': ['error', { patterns }] },
  };
}

export default defineConfig(
  { ignores: ['dist/', '.tap/', 'native/build/'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  {
    files: ['test/**/*.ts', 'bench/**/*.ts', 'native-bench/**/*.ts'],
    extends: [tseslint.configs.recommended],
  },
  {
    files: ['src/**/*.{ts,tsx}'],
    extends: [tseslint.configs.strictTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/switch-exhaustiveness-check': 'error',
      '@typescript-eslint/restrict-template-expressions': ['error', { allowNumber: true }],
      '@typescript-eslint/no-confusing-void-expression': [
        'error',
        { ignoreArrowShorthand: true, ignoreVoidReturningFunctions: true },
      ],
    },
  },
  Object.entries(rooms).map(([room, allowed]) => importRule(room, allowed)),
);
