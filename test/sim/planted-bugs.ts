export interface PlantedBug {
  name: string;
  file: string;
  /** The one piece of the file that `bad` replaces. */
  good: string;
  bad: string;
  /** What the check says that is meant to catch it. A failure of another check does not count. */
  caughtBy: RegExp;
  /** So many seeds, if not the usual 1,000. */
  within?: number;
}

/** For a check that has a scene of its own, and so does not wait for chance. */
const EARLY = 150;
/** A file that was acknowledged is read back. */
const UNREADABLE = /Cannot read \/|came back changed/;

/** Mistakes that the simulator must notice. */
export const PLANTED_BUGS: PlantedBug[] = [
  {
    name: 'the log answers before its sync',
    file: 'src/node/log/consensus.ts',
    good: 'this.#syncing = log.sync().then(',
    bad: 'clock.after(300, () => void log.sync()); this.#syncing = Promise.resolve().then(',
    caughtBy: /was acknowledged with too few copies|was decided twice/,
  },
  {
    name: 'a new ballot ignores accepted values',
    file: 'src/group/candidate.ts',
    good: 'else this.#log.adopt(proposal);',
    bad: '',
    caughtBy: /was decided twice/,
  },
  {
    name: 'a receipt is signed before the shard is on disk',
    file: 'src/node/storage/shard-writer.ts',
    good: 'await shards.write(description, body, round !== undefined)',
    bad: 'void shards.write(description, body, round !== undefined).catch(() => 0); await Promise.resolve()',
    caughtBy: /was acknowledged without its margin/,
  },
  {
    name: 'a repeated request is applied again',
    file: 'src/node/writes/acknowledgement.ts',
    good: 'const request = origin',
    bad: 'const request = origin && false',
    caughtBy: /folder-\d+ exists|one write made two versions/,
  },
  {
    name: 'a leader answers reads without asking a majority',
    file: 'src/node/calls/lookup-calls.ts',
    good: 'async stat({ stale, ...target }, peer) {',
    bad: 'async stat({ stale, ...target }, peer) { stale ||= parts.consensus.isLeading;',
    caughtBy: /is not linearizable/,
    within: EARLY,
  },
  {
    name: 'the shards of an unfinished upload are collected',
    file: 'src/node/storage/shard-catalog.ts',
    good: 'catalog.transactions.endedAtMs(transactionOf(pack)) === undefined',
    bad: 'false',
    caughtBy: /was acknowledged without its margin|has not healed: ."health":"unavailable"/,
  },
  {
    name: 'a content is collected although a duplicate shares it',
    file: 'src/catalog/data/contents.ts',
    good: 'if (!row || size === row.end) return;',
    bad: 'if (row) return this.orphan(content); if (!row) return;',
    caughtBy: UNREADABLE,
  },
  {
    name: 'a compaction moves extents beyond what it has copied',
    file: 'src/catalog/data/contents.ts',
    good: 'to - start,',
    bad: 'to,',
    caughtBy: UNREADABLE,
  },
  {
    name: 'repair does not check its sources',
    file: 'src/node/storage/intact-shard.ts',
    good: 'layout.isIntact(body, present(pack.shards[index]).root)',
    bad: 'true',
    caughtBy: UNREADABLE,
  },
  {
    name: 'a damaged row of the log is taken as it is',
    file: 'src/persist/log/log-rows.ts',
    good: 'if (withChecksum(key, record).equals(row)) return record;',
    bad: 'if (row.length > 0) return record;',
    caughtBy: /Rot in a log went unnoticed/,
  },
  {
    name: "the catalog's pages are not checked",
    file: 'src/persist/sqlite/page-checksums.ts',
    good: 'databasePath}-sums`;',
    bad: 'databasePath}-unused`;',
    caughtBy: /Rot in a catalog went unnoticed/,
    within: EARLY,
  },
  {
    name: 'members do not compare their catalogs',
    file: 'src/node/metadata/checker.ts',
    good: "if ((await this.#compare(start, pass)) === 'tie') this.#noteTie(start);",
    bad: '',
    caughtBy: /two catalogs disagree/,
    within: EARLY,
  },
  {
    name: 'a voter that has forgotten votes',
    file: 'src/group/quorum.ts',
    good: 'voters.filter((id) => !hasForgotten(id))',
    bad: 'voters',
    caughtBy: /was decided twice|without the voters that remember/,
    within: EARLY,
  },
  {
    name: 'members do not compare their histories',
    file: 'src/node/log/history-guard.ts',
    good: 'if (head && replica.conflictsWith(head, message)) {',
    bad: 'if (head && false) {',
    caughtBy: /have not become one|No event tells of the fork|lost in the fork/,
    within: EARLY,
  },
  {
    name: 'the files of the losing history stay behind',
    file: 'src/node/metadata/recovery.ts',
    good: 'refused += await this.#propose(adoption);',
    bad: 'refused += 0;',
    caughtBy: /lost in the fork/,
    within: EARLY,
  },
  {
    name: "the verdict's margin is that of the code, whatever is off",
    file: 'src/node/monitoring/status.ts',
    good: '(healthScan.margin ?? Math.min(code.m, writableNodes.length - 1)) - uncounted',
    bad: 'code.m',
    caughtBy: /Files cannot be read within the margin/,
    within: EARLY,
  },
  {
    name: 'the verdict counts only voters for writes',
    file: 'src/node/monitoring/verdict.ts',
    good: 'const need = tightestNeed(facts);',
    bad: "const need = tightestNeed({ writeNeeds: facts.writeNeeds?.filter(({ kind }) => kind === 'votes') });",
    caughtBy: /Writes stop sooner than it says/,
    within: EARLY,
  },
  {
    name: 'the verdict has writes stop one failure early',
    file: 'src/protocol/status.ts',
    good: 'spare: need.up - need.count',
    bad: 'spare: need.up - need.count - 1',
    caughtBy: /Writes go on where it says that they stop/,
    within: EARLY,
  },
  {
    name: 'the verdict names machines for the quorum alone',
    file: 'src/node/monitoring/needed-nodes.ts',
    good: 'forWrites ?? remedyFor(conditions, votes)',
    bad: 'remedyFor(conditions, votes)',
    caughtBy: /does not bring (writes|names) back/,
    within: EARLY,
  },
  {
    name: 'the verdict names too few machines for the files',
    file: 'src/node/monitoring/needed-nodes.ts',
    good: 'count: forFiles.count,',
    bad: 'count: 1,',
    caughtBy: /does not bring files back/,
    within: EARLY,
  },
  {
    name: 'the verdict overlooks a drain that is stuck',
    file: 'src/node/repair/health-scan.ts',
    good: 'const isStranded = !repair &&',
    bad: 'const isStranded = false &&',
    caughtBy: /nothing is left to do, but .* cannot be drained/,
    within: EARLY,
  },
  {
    name: 'the verdict overlooks lost old versions',
    file: 'src/node/repair/health-scan.ts',
    good: 'healthScan.lostOldPacks++;',
    bad: '',
    caughtBy: /nothing is left to do, but an old version is lost/,
    within: EARLY,
  },
];
