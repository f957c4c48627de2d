/**
 * The catalog's tables, each behind the class that owns its SQL. Anything may read them. Only a command that is being
 * applied may change them, or a recovery that begins a new history: any other change would make the members differ.
 */
import type { Sql } from '../persist/sqlite/sql.js';
import { Events } from './cluster/events.js';
import { Keyring } from './cluster/keyring.js';
import { Lab } from './cluster/lab.js';
import { Lineage } from './cluster/lineage.js';
import { Nodes } from './cluster/nodes.js';
import { ProtocolLevel } from './cluster/protocol-level.js';
import { Settings } from './cluster/settings.js';
import { Contents } from './data/contents.js';
import { Packs } from './data/packs.js';
import { Repairs } from './data/repairs.js';
import { Transactions } from './data/transactions.js';
import { History } from './tree/history.js';
import { Locks } from './tree/locks.js';
import { Policies } from './tree/policies.js';
import { Portals } from './tree/portals.js';
import { Properties } from './tree/properties.js';
import { Trash } from './tree/trash.js';
import { Tree } from './tree/tree.js';
import { Accounts } from './users/accounts.js';
import { Audit } from './users/audit.js';
import { Grants } from './users/grants.js';
import { Invites } from './users/invites.js';
import { Removals } from './users/removals.js';
import { Tokens } from './users/tokens.js';

export class CatalogTables {
  readonly settings: Settings;
  readonly nodes: Nodes;
  readonly protocolLevel: ProtocolLevel;
  readonly packs: Packs;
  readonly transactions: Transactions;
  readonly repairs: Repairs;
  readonly tree: Tree;
  readonly contents: Contents;
  readonly history: History;
  readonly removals: Removals;
  readonly trash: Trash;
  readonly policies: Policies;
  readonly lab: Lab;
  readonly portals: Portals;
  readonly properties: Properties;
  readonly locks: Locks;
  readonly keyring: Keyring;
  readonly accounts: Accounts;
  readonly invites: Invites;
  readonly tokens: Tokens;
  readonly grants: Grants;
  readonly audit: Audit;
  readonly events: Events;
  readonly lineage: Lineage;

  /** `migrateTo` brings the schema to the format of a protocol level. */
  constructor(sql: Sql, migrateTo: (level: number) => void) {
    this.settings = new Settings(sql);
    this.nodes = new Nodes(sql);
    this.protocolLevel = new ProtocolLevel(sql, this.nodes, migrateTo);
    this.packs = new Packs(sql, this.protocolLevel);
    this.transactions = new Transactions(sql, this.packs);
    this.contents = new Contents(sql, this.packs);
    this.history = new History(sql, this.contents);
    this.removals = new Removals(sql, this.protocolLevel);
    this.trash = new Trash(sql, this.history, this.removals);
    this.repairs = new Repairs(sql, this.packs, this.transactions, this.contents);
    this.tree = new Tree(sql);
    this.policies = new Policies(sql, this.tree, this.protocolLevel);
    this.lab = new Lab(sql, this.protocolLevel);
    this.portals = new Portals(sql, this.tree);
    this.properties = new Properties(sql);
    this.locks = new Locks(sql);
    this.keyring = new Keyring(sql);
    this.accounts = new Accounts(sql, this.settings, this.removals);
    this.invites = new Invites(sql, this.accounts);
    this.tokens = new Tokens(sql, this.accounts);
    this.grants = new Grants(sql, this.protocolLevel);
    this.audit = new Audit(sql);
    this.events = new Events(sql);
    this.lineage = new Lineage(sql, this.protocolLevel);
  }

  /** False on a new member until the first entries have reached it. */
  get isInitialized(): boolean {
    return this.keyring.edition() !== undefined;
  }

  /** The failures that a write must survive to be acknowledged, unless a folder's policy says otherwise. */
  get margin(): number {
    return this.settings.margin(this.nodes.active().length);
  }
}
