/**
 * The table of the cluster's nodes. A removed node keeps its row, so an id is never reused.
 *
 * `Nodes` caches the records in memory, and each method that changes a record drops that cache. No two enrolled nodes
 * have the same name.
 *
 * A node whose PC seems to have been wiped and has joined again is replaced, from protocol level 2 on. It stays
 * enrolled and keeps its shards, so that `reinstate` can undo a mistake. A replacement never lowers the number of
 * active nodes or of active members, which m and the quorum follow.
 */
import { LanStoreError } from '../../base/errors.js';
import { MAX_NODES } from '../../base/limits.js';
import { FIRST_LEVEL, type ProtocolRange } from '../../base/protocol-range.js';
import type { NetworkCard } from '../../base/system/network-card.js';
import type { Sql } from '../../persist/sqlite/sql.js';
import type { CommandOf } from '../../protocol/commands.js';
import type { KnownNode, NewNode, NodeRun, Standing } from '../../protocol/records.js';

export interface Replacement {
  /** The node that the PC is now. */
  successor: number;
  atMs: number;
  formerName: string;
  formerStanding: Standing;
}

export interface NodeRecord extends KnownNode {
  /** The name that the node asked for. `name` has a number added if another node had it first. */
  askedName: string;
  zone: string;
  /** The capacity as it was last recorded, for use while the node is down. */
  capacityBytes: number;
  standing: Standing;
  /** When the leader noted that the node was down, by the leader's clock. It is null while the node is up. */
  absentSinceMs: number | null;
  /** When the node was last heard before it went down. */
  seenMs: number | null;
  saidGoodbye: boolean;
  run: NodeRun;
  /** The version of the package that the node last ran. */
  version: string | null;
  protocol: ProtocolRange;
  cards: NetworkCard[];
  /** Set while another node has taken this one's place. */
  replacement?: Replacement | undefined;
}

type NodeRow = Omit<NodeRecord, 'saidGoodbye' | 'run' | 'protocol' | 'cards'> &
  NodeRun &
  ProtocolRange & { saidGoodbye: number; cards: string };

/** Whether a node has this name, or asked for it and got a number added. */
export function goesBy(node: Pick<NodeRecord, 'name' | 'askedName'>, name: string): boolean {
  return node.name === name || node.askedName === name;
}

export class Nodes {
  #cache: { enrolled: NodeRecord[]; byId: Map<number, NodeRecord> } | undefined;

  constructor(private readonly sql: Sql) {}

  /** All nodes but the removed ones. It returns the same array until a node changes. */
  enrolled(): NodeRecord[] {
    return this.#load().enrolled;
  }

  /** Finds a removed node too, since it may still hold shards or be a voter. */
  get(id: number): NodeRecord | undefined {
    return this.#load().byId.get(id);
  }

  all(): NodeRecord[] {
    return [...this.#load().byId.values()];
  }

  active(): NodeRecord[] {
    return this.enrolled().filter(({ standing }) => standing === 'active');
  }

  /** The nodes that keep the catalog, and so may vote. */
  members(): NodeRecord[] {
    return this.enrolled().filter(({ role }) => role === 'member');
  }

  /** Finds a removed node too. */
  withKey(key: Buffer): NodeRecord | undefined {
    return this.all().find((node) => node.key.equals(key));
  }

  inviteOf(id: number): number | null {
    return this.sql.value<number>('SELECT invite FROM nodes WHERE id = ?', id) ?? null;
  }

  add(
    {
      key,
      signingKey,
      name,
      role,
      id,
      protocol,
    }: NewNode & { role: KnownNode['role']; id?: number },
    invite?: number,
  ): number {
    if (this.enrolled().length >= MAX_NODES)
      throw new LanStoreError('limit-exceeded', `A cluster has at most ${MAX_NODES} nodes.`);
    const added = this.sql.run(
      `INSERT INTO nodes (id, key, signing_key, name, asked_name, role, invite, oldest_level, newest_level)
       SELECT ?, ?, ?, ?, ?, ?, ?, ifnull(?, level), ifnull(?, level) FROM cluster`,
      id ?? null,
      key,
      signingKey,
      this.#freeName(name),
      name,
      role,
      invite ?? null,
      protocol?.oldest ?? null,
      protocol?.newest ?? null,
    );
    this.#cache = undefined;
    return added;
  }

  readmit({ nodes }: CommandOf<'readmitNodes'>): void {
    for (const node of nodes) {
      const isKnown = this.all().some(({ id, key }) => id === node.id || key.equals(node.key));
      if (!isKnown && this.enrolled().length < MAX_NODES) this.add(node);
    }
  }

  /** Leaves a gap in the ids. After a recovery, nodes that this catalog never heard of may have the next ones. */
  skipIds(count: number): void {
    this.sql.run("UPDATE sqlite_sequence SET seq = seq + ? WHERE name = 'nodes'", count);
  }

  /** Returns true if the change shows in the trust list. */
  describeNode(command: CommandOf<'describeNode'>): boolean {
    const { node, name, zone, capacityBytes, run, version, protocol, cards } = command;
    const known = this.get(node);
    this.sql.run(
      `UPDATE nodes SET name = ?, asked_name = ?, zone = ?, capacity_bytes = ?, run_number = ?, run_token = ?,
         version = ?, oldest_level = ?, newest_level = ?, cards = ? WHERE id = ?`,
      known?.askedName === name ? known.name : this.#freeName(name, node),
      name,
      zone,
      capacityBytes,
      run.number,
      run.token,
      version ?? null,
      protocol.oldest,
      protocol.newest,
      JSON.stringify(cards),
      node,
    );
    this.#cache = undefined;
    return known?.askedName !== name || JSON.stringify(known.cards) !== JSON.stringify(cards);
  }

  notePresence({ absent, back }: CommandOf<'notePresence'>, timeMs: number): void {
    for (const { node, saidGoodbye, seenMs } of absent)
      this.sql.run(
        'UPDATE nodes SET absent_since_ms = ?, seen_ms = ?, said_goodbye = ? WHERE id = ?',
        timeMs,
        seenMs ?? null,
        Number(saidGoodbye),
        node,
      );
    for (const node of back)
      this.sql.run('UPDATE nodes SET absent_since_ms = NULL, said_goodbye = 0 WHERE id = ?', node);
    this.#cache = undefined;
  }

  /** A removal is permanent, and frees the node's name. Making a replaced node active reinstates it. */
  setStanding({ node, standing }: Omit<CommandOf<'setStanding'>, 'kind'>): void {
    if (this.get(node)?.replacement) {
      this.sql.run('UPDATE replacements SET former_standing = ? WHERE node = ?', standing, node);
      if (standing === 'active') this.reinstate(node);
      if (standing === 'removed') this.sql.run('DELETE FROM replacements WHERE node = ?', node);
    }
    this.sql.run(
      "UPDATE nodes SET standing = ? WHERE id = ? AND standing != 'removed'",
      standing,
      node,
    );
    this.#cache = undefined;
  }

  /**
   * Lets a node that has just been added take an older one's place: its zone, and its name if it has asked for that.
   * The older one is drained, unless it is a member and its successor is not. Only an admin may make the members fewer.
   */
  replace(old: NodeRecord, successor: NodeRecord, atMs: number): void {
    this.sql.run('UPDATE replacements SET successor = ? WHERE successor = ?', successor.id, old.id);
    this.sql.run(
      'INSERT INTO replacements VALUES (?, ?, ?, ?, ?)',
      old.id,
      successor.id,
      atMs,
      old.name,
      old.standing,
    );
    this.sql.run('UPDATE nodes SET zone = ? WHERE id = ?', old.zone, successor.id);
    if (old.role === 'storage' || successor.role === 'member')
      this.sql.run("UPDATE nodes SET standing = 'draining' WHERE id = ?", old.id);
    this.#rename(old.id, `${old.name}-old`);
    if (goesBy(old, successor.askedName)) this.#rename(successor.id, old.name);
  }

  /** Gives a replaced node its name and its standing back. Its successor stays, under a name with a number. */
  reinstate(id: number): void {
    const replacement = this.get(id)?.replacement;
    if (!replacement) return;
    const { formerName, formerStanding } = replacement;
    const successor = this.enrolled().find((node) => node.id === replacement.successor);
    this.sql.run('DELETE FROM replacements WHERE node = ?', id);
    this.sql.run('UPDATE nodes SET standing = ? WHERE id = ?', formerStanding, id);
    if (successor?.name !== formerName) return this.#rename(id, formerName);
    this.sql.run('UPDATE nodes SET name = ? WHERE id = ?', formerName, id);
    this.#cache = undefined;
    this.#rename(successor.id, successor.askedName);
  }

  /** Gives a node this name, with a number if it is taken. */
  #rename(id: number, wanted: string): void {
    this.sql.run('UPDATE nodes SET name = ? WHERE id = ?', this.#freeName(wanted, id), id);
    this.#cache = undefined;
  }

  #replacements(): Map<number, Replacement> {
    if ((this.sql.value<number>('SELECT level FROM cluster') ?? FIRST_LEVEL) < 2) return new Map();
    const rows = this.sql.all<Replacement & { node: number }>(
      `SELECT node, successor, at_ms AS atMs, former_name AS formerName, former_standing AS formerStanding
       FROM replacements`,
    );
    return new Map(rows.map(({ node, ...replacement }) => [node, replacement]));
  }

  #load(): { enrolled: NodeRecord[]; byId: Map<number, NodeRecord> } {
    if (this.#cache) return this.#cache;
    const replacements = this.#replacements();
    const all = this.sql
      .all<NodeRow>(
        `SELECT id, key, signing_key AS signingKey, name, asked_name AS askedName, role, zone,
         capacity_bytes AS capacityBytes, standing, absent_since_ms AS absentSinceMs, seen_ms AS seenMs, version,
         said_goodbye AS saidGoodbye, run_number AS number, run_token AS token,
         oldest_level AS oldest, newest_level AS newest, cards
       FROM nodes ORDER BY id`,
      )
      .map(({ saidGoodbye, number, token, oldest, newest, cards, ...rest }) => ({
        ...rest,
        saidGoodbye: saidGoodbye === 1,
        run: { number, token },
        protocol: { oldest, newest },
        cards: JSON.parse(cards) as NetworkCard[],
        replacement: replacements.get(rest.id),
      }));
    const enrolled = all.filter(({ standing }) => standing !== 'removed');
    return (this.#cache = { enrolled, byId: new Map(all.map((node) => [node.id, node])) });
  }

  /** Adds a number to a name that is taken. Machines from one disk image often share a host name. */
  #freeName(wanted: string, forNode?: number): string {
    const taken = new Set(
      this.enrolled().flatMap(({ id, name }) => (id === forNode ? [] : [name])),
    );
    let name = wanted;
    for (let number = 2; taken.has(name); number++) name = `${wanted}-${number}`;
    return name;
  }
}
