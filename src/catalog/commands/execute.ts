import { LanStoreError } from '../../base/errors.js';
import { transactionOf } from '../../base/ids.js';
import { MAX_COLLECTED, MIB } from '../../base/limits.js';
import { splitPath } from '../../base/paths.js';
import { formatSize } from '../../base/values/units.js';
import type { Sql } from '../../persist/sqlite/sql.js';
import type { CommandOf, Proposal } from '../../protocol/commands.js';
import type { Journal } from '../../protocol/operations.js';
import { ADMIN, checkAdmin } from '../../security/access.js';
import type { Catalog } from '../catalog.js';
import { NO_USER } from '../data/transactions.js';
import { type EditContext, TreeEdit } from '../edit/tree-edit.js';
import { isRefusal, type Outcome, toFailure } from '../outcome.js';
import { AccessCheck } from '../permissions/access-check.js';
import type { Actor } from '../users/accounts.js';
import type { AuditRecord } from '../users/audit.js';
import { AccessEdit } from './access-edit.js';
import { auditActionOf } from './audit-actions.js';
import { withEvents } from './command-events.js';
import { endFork, ForkAdoption } from './fork-adoption.js';
import { Publication } from './publication.js';

/** What each command of the log does. Rights are checked here, in the log's order, whatever the leader has checked. */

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

/** The most that one upload may store for a user with a quota: sealing and a retry add a little. */
export function maxUploadBytes(quotaBytes: number): number {
  return Math.min(Number.MAX_SAFE_INTEGER, Math.ceil(1.02 * quotaBytes) + 32 * MIB);
}

function deviceOf({ device }: Proposal): number | undefined {
  return device === CLUSTER.device ? undefined : device;
}

/** It may throw halfway. The caller then undoes it, and turns to `refuse`. */
export function execute(catalog: Catalog, sql: Sql, slot: number, proposal: Proposal): Outcome {
  const { accounts, nodes, audit } = catalog;
  const { command, timeMs } = proposal;
  const device = deviceOf(proposal);
  const actor = device === undefined ? CLUSTER : accounts.actor(accounts.device(device));
  const outcome = withEvents(catalog, command, timeMs, () =>
    new Execution(catalog, sql, slot, proposal, actor).run(),
  );
  const auditAction = auditActionOf(command, nodes, outcome.id);
  if (auditAction)
    audit.record('access', timeMs, [
      { ...auditAction, device: command.kind === 'enrolDevice' ? outcome.id : device },
    ]);
  return outcome;
}

/** A command that is refused changes nothing but the audit. */
export function refuse({ nodes, audit }: Catalog, proposal: Proposal, error: unknown): Outcome {
  const { command, timeMs } = proposal;
  const failure = toFailure(error);
  if (isRefusal(error))
    audit.record('refused', timeMs, [
      {
        ...(auditActionOf(command, nodes) ?? { action: command.kind }),
        device: deviceOf(proposal),
        refusal: failure.message,
      },
    ]);
  return { failure };
}

class Execution {
  constructor(
    private readonly catalog: Catalog,
    private readonly sql: Sql,
    private readonly slot: number,
    private readonly proposal: Proposal,
    private readonly actor: Actor,
  ) {}

  run(): Outcome {
    const { catalog, actor } = this;
    const { nodes, keyring, transactions, repairs } = catalog;
    const { command, timeMs } = this.proposal;
    switch (command.kind) {
      case 'createCluster':
        keyring.found(command.seed, timeMs);
        catalog.settings.set('code', command.code);
        catalog.settings.set('timezone', command.timeZone);
        nodes.add({ ...command.node, role: 'member' });
        catalog.protocolLevel.raise(catalog.protocolLevel.commonLevel);
        this.#ownEdit().createRoot();
        this.#accessEdit().enrolAdmin(command.admin);
        return {};
      case 'changeAccess':
        return this.#accessEdit().change(command.change, actor, this.#accessCheck(actor));
      case 'enrolNode':
        return { id: this.#enrolNode(command) };
      case 'enrolDevice':
        return { id: this.#accessEdit().enrol(command.device, command.authorizedBy) };
      case 'renewSeed':
        keyring.renewSeed(command.seed);
        return {};
      case 'noteRefusals':
        this.#noteRefusals(command);
        return {};
      case 'describeNode':
        if (nodes.describeNode(command)) keyring.noteChange();
        return {};
      case 'raiseLevel':
        catalog.protocolLevel.raise(command.level);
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
      case 'publish':
        return new Publication(
          catalog,
          this.sql,
          this.#context(actor, command.journal),
          command,
        ).run();
      case 'changeLock':
        catalog.locks.change(command.change, actor, this.#accessCheck(actor), timeMs);
        return {};
      case 'notePresence':
        nodes.notePresence(command, timeMs);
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
        nodes.readmit(command);
        keyring.noteChange();
        return {};
      case 'adoptEntries':
        return new ForkAdoption(catalog, this.sql, this.#context(CLUSTER), command).run();
      case 'endFork':
        endFork(catalog, this.sql, command, timeMs);
        return {};
      case 'adoptPack':
        repairs.adopt(command);
        return {};
      case 'adoptCompaction':
        repairs.adoptCompaction(command);
        return {};
      case 'endTransactions':
        for (const id of command.transactions)
          if (transactions.isOpen(id)) transactions.end(id, timeMs);
        return {};
      case 'requestCollection':
        checkAdmin(actor);
        return { id: repairs.requestCollection() };
      case 'collect':
        return { id: this.#collect(command) };
      case 'noteEvents':
        for (const event of command.events) catalog.events.record(event);
        return {};
      case 'noteCollection':
        repairs.noteCollection(command.number);
        return {};
    }
  }

  /** A key that is enrolled already keeps its id and uses up no invite, so a join can be repeated. */
  #enrolNode({ digest, node }: CommandOf<'enrolNode'>): number {
    const { nodes, invites, keyring } = this.catalog;
    const known = nodes.withKey(node.key);
    if (known) return known.id;
    if (node.protocol) this.catalog.protocolLevel.checkSpeaks(node.protocol);
    const { id, admits } = invites.use(digest, 'node', this.proposal.timeMs);
    keyring.noteChange();
    return nodes.add({ ...node, role: admits === 'member' ? 'member' : 'storage' }, id);
  }

  #setStanding(command: CommandOf<'setStanding'>): Outcome {
    const { nodes, invites, keyring } = this.catalog;
    const isRemoval =
      command.standing === 'removed' && nodes.get(command.node)?.standing !== 'removed';
    nodes.setStanding(command);
    if (!isRemoval) return {};
    keyring.noteChange('node');
    return invites.warningOf(nodes.inviteOf(command.node), this.proposal.timeMs);
  }

  #noteRefusals({ node, refusals }: CommandOf<'noteRefusals'>): void {
    const { audit, accounts, nodes } = this.catalog;
    const records = refusals.map(({ key, reason, ...auditAction }): AuditRecord => {
      const from = nodes.withKey(key)?.name;
      const at = nodes.get(node)?.name;
      const detail = [from && `by node ${from}`, auditAction.detail, at && `at ${at}`]
        .filter(Boolean)
        .join(', ');
      return { ...auditAction, detail, device: accounts.deviceWith(key)?.id, refusal: reason };
    });
    audit.record('refused', this.proposal.timeMs, records);
  }

  #commitPacks({ transaction, packs }: CommandOf<'commitPacks'>): void {
    const {
      catalog,
      actor: { id: user, quotaBytes },
    } = this;
    // The cluster may have grown, and so ask for more parity, since the packs were coded.
    const minM = Math.min(
      catalog.transactions.touch(transaction, user, this.proposal.timeMs).m,
      catalog.codePolicy().m,
    );
    const accessCheck = this.#accessCheck(this.actor);
    let newBytes = 0;
    for (const commit of packs) {
      const { pack, replaces = pack.id } = commit;
      if (![pack.id, replaces].every((id) => transactionOf(id).equals(transaction)))
        throw new LanStoreError('denied', 'The pack is of another upload.');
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

  #collect({ pruned, trashMs, draftsMs, held }: CommandOf<'collect'>): number {
    const { history, trash, contents } = this.catalog;
    const heldIds = new Set(held.map((id) => id.toString('hex')));
    const drafts = draftsMs === undefined ? [] : contents.idleDrafts(draftsMs, MAX_COLLECTED);
    for (const draft of drafts) contents.orphan(draft);
    const purged =
      trashMs === undefined
        ? 0
        : trash.purge(trashMs, MAX_COLLECTED, (id) => heldIds.has(id.toString('hex')));
    return history.prune(pruned) + drafts.length + purged + contents.sweep(MAX_COLLECTED);
  }

  #accessCheck(actor: Actor): AccessCheck {
    const { localMs } = this.proposal;
    return new AccessCheck(
      this.catalog,
      actor,
      localMs === undefined ? undefined : { localMs, zone: this.catalog.settings.get('timezone') },
    );
  }

  #context(actor: Actor, journal?: Journal): EditContext {
    const { id: user, device, quotaBytes } = actor;
    const { timeMs, seed } = this.proposal;
    return {
      user,
      device,
      quotaBytes,
      timeMs,
      seed,
      slot: this.slot,
      author: journal ? 1 + journal.id.readUIntLE(0, 6) : 0,
      level: this.catalog.protocolLevel.current,
      accessCheck: this.#accessCheck(actor),
      removals: this.catalog.removals,
      isUser: (name) => this.catalog.accounts.find(name)?.name === name,
    };
  }

  #ownEdit(): TreeEdit {
    return new TreeEdit(this.sql, this.catalog.tree, this.#context(CLUSTER));
  }

  #accessEdit(): AccessEdit {
    return new AccessEdit(this.catalog, this.proposal.timeMs, (path) => {
      const edit = this.#ownEdit();
      edit.makeFolder(splitPath(path), { parents: true });
      edit.totals.write();
    });
  }
}
