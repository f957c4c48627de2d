/** What each command of the log does. Rights are checked here, in the log's order, whatever the leader has checked. */
import { hasCode, LanStoreError, present } from '../base/errors.js';
import { transactionOf } from '../base/ids.js';
import { MIB } from '../base/limits.js';
import { formatSize } from '../base/units.js';
import type { Sql } from '../persist/sql.js';
import { ADMIN, checkAdmin } from '../security/access.js';
import { AccessEdit } from './access-edit.js';
import type { AuditRecord } from './audit.js';
import type { Catalog } from './catalog.js';
import { deedOf, deedOfOperation } from './deeds.js';
import { ExtentWriter } from './extent-writer.js';
import { Gate } from './gate.js';
import type { Actor } from './people.js';
import { Totals } from './totals.js';
import { NO_USER } from './transactions.js';
import { TreeEdit } from './tree-edit.js';
import type { CommandOf, Failure, Outcome, Proposal } from './types.js';

/** The cluster itself, which acts for no user. */
const CLUSTER: Actor = {
  id: NO_USER,
  device: 0,
  name: '',
  roles: [ADMIN],
  isDisabled: false,
  principal: undefined,
  quotaBytes: undefined,
};
/** Of one commit's refused operations, the audit names this many and counts the rest. */
const MOST_AUDITED_REFUSALS = 8;

/** The most that one upload may store for a user with a quota: sealing and a retry add a little. */
export function mostUploadBytes(quotaBytes: number): number {
  return Math.min(Number.MAX_SAFE_INTEGER, Math.ceil(1.02 * quotaBytes) + 32 * MIB);
}

/** A command that is refused changes nothing but the audit. */
export function execute(catalog: Catalog, sql: Sql, proposal: Proposal): Outcome {
  const { people, roster, audit } = catalog;
  const { command, timeMs } = proposal;
  const device = proposal.device === CLUSTER.device ? undefined : proposal.device;
  try {
    const actor = device === undefined ? CLUSTER : people.actor(people.device(device));
    const outcome = sql.atomically(() => new Execution(catalog, sql, proposal, actor).run());
    const deed = deedOf(command, roster, outcome.id);
    if (deed)
      audit.record('access', timeMs, [
        { ...deed, device: command.kind === 'enrolDevice' ? outcome.id : device },
      ]);
    return outcome;
  } catch (error) {
    const failure = toFailure(error);
    if (isRefusal(error))
      audit.record('refused', timeMs, [
        {
          ...(deedOf(command, roster) ?? { action: command.kind }),
          device,
          refusal: failure.message,
        },
      ]);
    return { failure };
  }
}

export function isRefusal(error: unknown): error is LanStoreError {
  return hasCode(error, 'denied', 'revoked', 'over-quota');
}

/** Only a refusal is the same on every node. A full disk or a bug must stop this one instead. */
function toFailure(error: unknown): Failure {
  if (!(error instanceof LanStoreError) || error.code === 'internal') throw error;
  return { code: error.code, message: error.message };
}

class Execution {
  readonly #totals: Totals;

  constructor(
    private readonly catalog: Catalog,
    private readonly sql: Sql,
    private readonly proposal: Proposal,
    private readonly actor: Actor,
  ) {
    this.#totals = new Totals(sql);
  }

  run(): Outcome {
    const { catalog, actor } = this;
    const { roster, keyring, transactions, repairs } = catalog;
    const { command, timeMs } = this.proposal;
    switch (command.kind) {
      case 'createCluster':
        keyring.found(command.seed, timeMs);
        catalog.settings.set('code', command.code);
        catalog.settings.set('timezone', command.timeZone);
        roster.add({ ...command.node, role: 'member' });
        this.#treeEdit(CLUSTER).createRoot();
        this.#accessEdit().enrolAdmin(command.admin);
        return {};
      case 'changeAccess':
        return this.#accessEdit().change(command.change, actor, this.#gate(actor));
      case 'enrolNode':
        return { id: this.#enrolNode(command) };
      case 'enrolDevice':
        return { id: this.#accessEdit().enrol(command.device, command.voucher) };
      case 'renewSeed':
        keyring.renewSeed(command.seed);
        return {};
      case 'noteRefusals':
        this.#noteRefusals(command);
        return {};
      case 'describeNode':
        roster.describeNode(command);
        return {};
      case 'setSetting':
        checkAdmin(actor);
        catalog.settings.set(command.key, command.value);
        return {};
      case 'openTransaction':
        transactions.open(command.transaction, actor.id, timeMs, catalog.codePolicy().m);
        return {};
      case 'commitPacks':
        this.#commitPacks(command);
        return {};
      case 'stageExtents':
        transactions.touch(command.transaction, actor.id, timeMs);
        new ExtentWriter(this.sql, catalog.packs, command.transaction).stage(
          command.draft,
          command.extents,
        );
        return {};
      case 'publish':
        return this.#publish(command);
      case 'notePresence':
        roster.notePresence(command, timeMs);
        return {};
      case 'setStanding':
        checkAdmin(actor);
        return this.#setStanding(command);
      case 'markInvalid':
        catalog.packs.markInvalid(command);
        return {};
      case 'requestScrub':
        checkAdmin(actor);
        return { id: repairs.requestScrub() };
      case 'beginRepair':
        repairs.begin(command, timeMs);
        return {};
      case 'endRepair':
        repairs.end(command, timeMs);
        return {};
      case 'readmitNodes':
        roster.readmit(command);
        keyring.noteChange();
        return {};
      case 'adoptPack':
        repairs.adopt(command);
        return {};
      case 'expireTransactions':
        for (const id of catalog.expirable(timeMs)) transactions.end(id, timeMs);
        return {};
    }
  }

  /** A key that is enrolled already keeps its id and uses up no invite, so a join can be repeated. */
  #enrolNode({ digest, node }: CommandOf<'enrolNode'>): number {
    const { roster, invites, keyring } = this.catalog;
    const known = roster.nodeWith(node.key);
    if (known) return known.id;
    const { id, admits } = invites.use(digest, 'node', this.proposal.timeMs);
    keyring.noteChange();
    return roster.add({ ...node, role: admits === 'member' ? 'member' : 'storage' }, id);
  }

  #setStanding(command: CommandOf<'setStanding'>): Outcome {
    const { roster, invites, keyring } = this.catalog;
    const isRemoval =
      command.standing === 'removed' && roster.node(command.node)?.standing !== 'removed';
    roster.setStanding(command);
    if (!isRemoval) return {};
    keyring.noteChange('node');
    return invites.warningOf(roster.inviteOf(command.node), this.proposal.timeMs);
  }

  #noteRefusals({ node, refusals }: CommandOf<'noteRefusals'>): void {
    const { audit, people, roster } = this.catalog;
    const records = refusals.map(({ key, reason, ...deed }): AuditRecord => {
      const [from, at] = [roster.nodeWith(key)?.name, roster.node(node)?.name];
      const detail = [from && `by node ${from}`, deed.detail, at && `at ${at}`]
        .filter(Boolean)
        .join(', ');
      return { ...deed, detail, device: people.deviceWith(key)?.id, refusal: reason };
    });
    audit.record('refused', this.proposal.timeMs, records);
  }

  #commitPacks({ transaction, packs }: CommandOf<'commitPacks'>): void {
    const {
      catalog,
      actor: { id: user, quotaBytes },
    } = this;
    // The cluster may have grown, and so ask for more parity, since the packs were coded.
    const leastM = Math.min(
      catalog.transactions.touch(transaction, user, this.proposal.timeMs).m,
      catalog.codePolicy().m,
    );
    let newBytes = 0;
    for (const commit of packs) {
      const { pack, replaces = pack.id } = commit;
      if (![pack.id, replaces].every((id) => transactionOf(id).equals(transaction)))
        throw new LanStoreError('denied', 'The pack is of another upload.');
      if (pack.code.m < leastM)
        throw new LanStoreError(
          'denied',
          `The data has less parity than the cluster asks for (m = ${leastM}). Store it again.`,
        );
      catalog.packs.commit(commit);
      if (!commit.replaces) newBytes += pack.bytes;
    }
    const allBytes = catalog.transactions.grow(transaction, newBytes);
    if (quotaBytes !== undefined && allBytes > mostUploadBytes(quotaBytes))
      throw new LanStoreError(
        'over-quota',
        `The upload is larger than your quota of ${formatSize(quotaBytes)}. Ask an admin for more.`,
      );
  }

  #publish({ transaction, operations, ends }: CommandOf<'publish'>): Outcome {
    const { transactions, audit } = this.catalog;
    const { timeMs, device } = this.proposal;
    if (transaction) transactions.touch(transaction, this.actor.id, timeMs);
    const edit = this.#treeEdit(this.actor, transaction);
    const refusals: Outcome['refusals'] = [];
    const [done, refused]: [AuditRecord[], AuditRecord[]] = [[], []];
    operations.forEach((operation, index) => {
      const record = { ...deedOfOperation(operation), device };
      try {
        if (edit.apply(operation)) done.push(record);
      } catch (error) {
        refusals.push({ index, ...toFailure(error) });
        if (isRefusal(error)) refused.push({ ...record, refusal: error.message });
      }
    });
    this.#totals.write();
    const unnamed = refused.splice(MOST_AUDITED_REFUSALS);
    if (unnamed.length > 0) present(refused.at(-1)).count = 1 + unnamed.length;
    audit.record('files', timeMs, done);
    audit.record('refused', timeMs, refused);
    if (transaction && ends) transactions.end(transaction, timeMs);
    return { refusals };
  }

  #gate(actor: Actor): Gate {
    const { localMs } = this.proposal;
    return new Gate(
      this.catalog,
      actor,
      localMs === undefined ? undefined : { localMs, zone: this.catalog.settings.get('timezone') },
    );
  }

  #treeEdit(actor: Actor, transaction?: Buffer): TreeEdit {
    const { catalog, sql } = this;
    const editor = { user: actor.id, quotaBytes: actor.quotaBytes, gate: this.#gate(actor) };
    return new TreeEdit(
      sql,
      catalog.tree,
      new ExtentWriter(sql, catalog.packs, transaction),
      this.#totals,
      this.proposal,
      editor,
    );
  }

  #accessEdit(): AccessEdit {
    return new AccessEdit(this.catalog, this.proposal.timeMs, (path) => {
      this.#treeEdit(CLUSTER).apply({ kind: 'makeFolder', path, parents: true });
      this.#totals.write();
    });
  }
}
