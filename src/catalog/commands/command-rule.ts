/** What an entry of the command table declares, and what its `apply` is given. */
import type { Sql } from '../../persist/sqlite/sql.js';
import type { Command, CommandOf, Proposal } from '../../protocol/commands.js';
import type { ClusterEvent } from '../../protocol/monitoring.js';
import type { Journal } from '../../protocol/operations.js';
import { ADMIN } from '../../security/access.js';
import { NO_USER } from '../data/transactions.js';
import { type EditContext, TreeEdit } from '../edit/tree-edit.js';
import type { Outcome } from '../outcome.js';
import { AccessCheck } from '../permissions/access-check.js';
import type { CatalogTables } from '../tables.js';
import type { Actor } from '../users/actor.js';
import type { AuditRecord } from '../users/audit.js';

/** All that the cluster knows of one kind of command, besides its encoding. */
export interface CommandRule<C = Command> {
  /** The protocol level that a member needs to apply the command, with all that is in it. */
  level: number | ((command: C) => number);
  /** The command is refused unless its actor is an admin. Any other check of rights is up to `apply`. */
  isAdminOnly?: true;
  /**
   * The command checks grants, so the leader logs the local time with it. Without that, no grant with a schedule holds.
   */
  needsLocalTime?: true;
  /**
   * Must give the same result on every member, and in every release that speaks the cluster's level. It may throw a
   * `LanStoreError` halfway: the catalog then undoes the whole command, and refuses it.
   */
  // eslint-disable-next-line @typescript-eslint/no-invalid-void-type -- most commands have nothing to report
  apply(command: C, catalog: CatalogTables, execution: Execution): Outcome | void;
  /** The command's line in the audit. `id` is that of its outcome, and is undefined if it was refused. */
  audit?(command: C, catalog: CatalogTables, id?: number): AuditRecord;
  /** The event that the command always brings. Those about nodes follow from the change, in node-events.ts. */
  event?(command: C): Pick<ClusterEvent, 'kind' | 'message'>;
}

export type CommandTable = { [K in Command['kind']]: CommandRule<CommandOf<K>> };

/** The actor of the commands that the cluster itself proposes. */
export const CLUSTER: Actor = {
  id: NO_USER,
  device: 0,
  name: '',
  roles: [ADMIN],
  isDisabled: false,
  principal: undefined,
  quotaBytes: undefined,
};

/** One command while it is applied: who asks, when, and with which rights. */
export class Execution {
  readonly timeMs: number;
  #accessCheck: AccessCheck | undefined;

  constructor(
    private readonly catalog: CatalogTables,
    readonly sql: Sql,
    readonly slot: number,
    private readonly proposal: Proposal,
    readonly actor: Actor,
  ) {
    this.timeMs = proposal.timeMs;
  }

  /** Decides the actor's rights on paths. */
  get accessCheck(): AccessCheck {
    return (this.#accessCheck ??= this.#accessCheckFor(this.actor));
  }

  editContext(actor: Actor, journal?: Journal): EditContext {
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
      accessCheck: this.#accessCheckFor(actor),
      removals: this.catalog.removals,
      isUser: (name) => this.catalog.accounts.find(name)?.name === name,
    };
  }

  /** An edit of the tree with the cluster's own rights. */
  editAsCluster(): TreeEdit {
    return new TreeEdit(this.sql, this.catalog.tree, this.editContext(CLUSTER));
  }

  #accessCheckFor(actor: Actor): AccessCheck {
    const { localMs } = this.proposal;
    return new AccessCheck(
      this.catalog,
      actor,
      localMs === undefined ? undefined : { localMs, zone: this.catalog.settings.get('timezone') },
    );
  }
}
