import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import tseslint from 'typescript-eslint';

/** The packages with native code, and the module that gives `require`. */
const ADDON_LOADERS = [
  'node:module',
  'better-sqlite3',
  'sodium-native',
  'noise-handshake',
  '@napi-rs/blake-hash',
  '@ronomon/reed-solomon',
  'kerberos',
  '@cocalc/fuse-native',
];

export default defineConfig(
  { ignores: ['dist/', '.tap/', 'native/build/'] },
  js.configs.recommended,
  {
    languageOptions: { globals: globals.node },
    rules: {
      'no-restricted-syntax': [
        'error',
        {
          selector: [
            'VariableDeclarator[id.type="ArrayPattern"][init.type="ArrayExpression"]',
            'VariableDeclarator[id.type="ArrayPattern"][init.expression.type="ArrayExpression"]',
            'AssignmentExpression[left.type="ArrayPattern"][right.type="ArrayExpression"]',
          ].join(),
          message: 'Give each variable a statement of its own.',
        },
      ],
    },
  },
  {
    files: ['test/**/*.ts', 'bench/**/*.ts', 'native-bench/**/*.ts', 'scripts/*.ts'],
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
  {
    files: ['src/**/*.ts'],
    // main.ts hands `require` to the command's bundle.
    ignores: ['src/base/system/addons.ts', 'src/cli/main.ts'],
    rules: {
      '@typescript-eslint/no-restricted-imports': [
        'error',
        {
          paths: ADDON_LOADERS.map((name) => ({
            name,
            allowTypeImports: true,
            message: 'Load addons through base/system/addons.ts.',
          })),
        },
      ],
    },
  },
);
