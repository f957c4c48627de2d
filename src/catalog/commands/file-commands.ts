/** The commands of uploads, file operations and WebDAV's locks. */
import { LanStoreError } from '../../base/errors.js';
import { transactionOf } from '../../base/ids.js';
import { MIB } from '../../base/limits.js';
import { formatSize } from '../../base/values/units.js';
import type { CommandOf, PackCommit } from '../../protocol/commands.js';
import type { LockChange } from '../../protocol/records.js';
import type { CatalogTables } from '../tables.js';
import type { CommandTable, Execution } from './command-rule.js';
import { FILE_OPERATIONS } from './file-operations.js';
import { Publication } from './publication.js';

const LOCK_LEVELS: Record<LockChange['kind'], number> = { take: 1, renew: 1, release: 1 };

export const fileCommands = {
  openTransaction: {
    level: 1,
    apply: ({ transaction }, catalog, { actor, timeMs }) =>
      catalog.transactions.open(transaction, actor.id, timeMs, catalog.margin),
  },
  commitPacks: { level: 1, needsLocalTime: true, apply: commitPacks },
  publish: {
    level: ({ operations }) =>
      operations.reduce((level, { kind }) => Math.max(level, FILE_OPERATIONS[kind].level), 1),
    needsLocalTime: true,
    apply(command, catalog, execution) {
      const context = execution.editContext(execution.actor, command.journal);
      return new Publication(catalog, execution.sql, context, command).run();
    },
  },
  endTransactions: {
    level: 1,
    apply(command, { transactions }, { timeMs }) {
      for (const id of command.transactions)
        if (transactions.isOpen(id)) transactions.end(id, timeMs);
    },
  },
  changeLock: {
    level: ({ change }) => LOCK_LEVELS[change.kind],
    needsLocalTime: true,
    apply: ({ change }, { locks }, { actor, accessCheck, timeMs }) =>
      locks.change(change, actor, (names) => accessCheck.check(names, 'write'), timeMs),
  },
} satisfies Partial<CommandTable>;

/** The most that one upload may store for a user with a quota: sealing and a retry add a little. */
export function maxUploadBytes(quotaBytes: number): number {
  return Math.min(Number.MAX_SAFE_INTEGER, Math.ceil(1.02 * quotaBytes) + 32 * MIB);
}

/** Only a pack for a folder with the policy `always` may have less than the cluster's margin. */
function minMarginOf({ assignment }: PackCommit, margin: number, catalog: CatalogTables): number {
  if (assignment?.policy.available !== 'always') return margin;
  return Math.min(margin, ...catalog.policies.always().map((policy) => policy.margin));
}

function commitPacks(
  { transaction, packs }: CommandOf<'commitPacks'>,
  catalog: CatalogTables,
  { actor: { id: user, quotaBytes }, accessCheck, timeMs }: Execution,
): void {
  // The cluster may have grown, and so ask for more parity, since the packs were coded.
  const margin = Math.min(catalog.transactions.touch(transaction, user, timeMs).m, catalog.margin);
  let newBytes = 0;
  for (const commit of packs) {
    const { pack, replaces = pack.id } = commit;
    if (![pack.id, replaces].every((id) => transactionOf(id).equals(transaction)))
      throw new LanStoreError('denied', 'The pack is of another upload.');
    const minM = pack.code.m < margin ? minMarginOf(commit, margin, catalog) : margin;
    if (pack.code.m < minM)
      throw new LanStoreError(
        'denied',
        `The data has less parity than the cluster asks for (m = ${minM}). Store it again.`,
      );
    // Nobody can check that the new pack has the old one's bytes, so this is a write to every file in it.
    const replaced = commit.replaces && catalog.packs.row(commit.replaces);
    if (replaced)
      for (const entry of catalog.contents.entriesUsing(replaced.number))
        accessCheck.check(entry, 'write');
    catalog.packs.commit(commit);
    if (!commit.replaces) newBytes += pack.bytes;
  }
  const allBytes = catalog.transactions.grow(transaction, newBytes);
  if (quotaBytes !== undefined && allBytes > maxUploadBytes(quotaBytes))
    throw new LanStoreError(
      'over-quota',
      `The upload is larger than your quota of ${formatSize(quotaBytes)}. Ask an admin for more.`,
    );
}
