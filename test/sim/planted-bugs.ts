/** Mistakes that the simulator must notice. Each replaces one piece of the source. */
export const PLANTED_BUGS = [
  {
    name: 'the log answers before its sync',
    file: 'src/node/consensus.ts',
    good: 'this.#syncing = log.sync().then(',
    bad: 'clock.after(300, () => void log.sync()); this.#syncing = Promise.resolve().then(',
  },
  {
    name: 'a new ballot ignores accepted values',
    file: 'src/group/candidate.ts',
    good: 'else this.#log.adopt(proposal);',
    bad: '',
  },
  {
    name: 'a receipt is signed before the shard is on disk',
    file: 'src/node/shard-keeper.ts',
    good: 'await shards.write(description, body, round !== undefined)',
    bad: 'void shards.write(description, body, round !== undefined).catch(() => 0); await Promise.resolve()',
  },
  {
    name: 'a repeated request is applied again',
    file: 'src/node/ordering.ts',
    good: 'const request = origin',
    bad: 'const request = origin && false',
  },
  {
    name: 'a leader answers reads without asking a majority',
    file: 'src/node/lookup-calls.ts',
    good: 'async stat({ stale, ...target }, peer) {',
    bad: 'async stat({ stale, ...target }, peer) { stale ||= context.consensus.isLeading;',
  },
  {
    name: 'the shards of an unfinished upload are collected',
    file: 'src/node/healing/ledger.ts',
    good: 'catalog.transactions.endedAtMs(transactionOf(pack)) === undefined',
    bad: 'false',
  },
  {
    name: 'a content is collected although a duplicate shares it',
    file: 'src/catalog/contents.ts',
    good: 'if (!row || size === row.end) return;',
    bad: 'if (row) return this.orphan(content); if (!row) return;',
  },
  {
    name: 'a compaction moves extents beyond what it has copied',
    file: 'src/catalog/contents.ts',
    good: 'to - start,',
    bad: 'to,',
  },
  {
    name: 'repair does not check its sources',
    file: 'src/node/healing/mender.ts',
    good: 'bytes && (node === id || layout.isIntact(bytes, root))',
    bad: 'bytes',
  },
];
