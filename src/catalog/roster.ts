import { LanStoreError } from '../base/errors.js';
import { MAX_NODES } from '../base/limits.js';
import type { Sql } from '../persist/sql.js';
import type { CommandOf, NewNode, NodeRecord, Run } from './types.js';

export const ADMIN = 'admin';

type NodeRow = Omit<NodeRecord, 'saidGoodbye' | 'run'> & Run & { saidGoodbye: number };

/** Who belongs to the cluster: nodes, users with their devices, and the invites that admit more. */
export class Roster {
  #cache: { members: NodeRecord[]; byId: Map<number, NodeRecord> } | undefined;

  constructor(private readonly sql: Sql) {}

  /** All but the removed. The same array until a node changes. */
  nodes(): NodeRecord[] {
    return this.#load().members;
  }

  /** Finds a removed one too: shards and a seat may still be in its name. */
  node(id: number): NodeRecord | undefined {
    return this.#load().byId.get(id);
  }

  everyNode(): NodeRecord[] {
    return [...this.#load().byId.values()];
  }

  activeNodes(): NodeRecord[] {
    return this.nodes().filter(({ standing }) => standing === 'active');
  }

  userOf(deviceKey: Buffer): number | undefined {
    return this.sql.get<{ user: number }>('SELECT user FROM devices WHERE key = ?', deviceKey)
      ?.user;
  }

  found({ node, adminKey }: CommandOf<'createCluster'>): void {
    this.#addNode(node);
    const admin = this.sql.run('INSERT INTO users (name) VALUES (?)', ADMIN);
    this.sql.run('INSERT INTO devices VALUES (?, ?)', adminKey, admin);
  }

  createInvite({ digest, user, uses, lifeMs }: CommandOf<'createInvite'>, timeMs: number): void {
    const found = this.sql.get<{ id: number }>('SELECT id FROM users WHERE name = ?', user ?? null);
    if (user !== undefined && !found) {
      throw new LanStoreError(
        'not-found',
        `There is no user "${user}": a cluster has one user. Add a device with "lanstore invite user ${ADMIN}".`,
      );
    }
    this.sql.run(
      'INSERT OR IGNORE INTO invites VALUES (?, ?, ?, ?)',
      digest,
      found?.id ?? null,
      uses,
      timeMs + lifeMs,
    );
  }

  /** Throws unless the invite is good now. Returns the user that it admits, or null for a node. */
  checkInvite(digest: Buffer, admits: 'node' | 'user', timeMs: number): number | null {
    const invite = this.sql.get<{ user: number | null; usesLeft: number; expiresMs: number }>(
      'SELECT user, uses_left AS usesLeft, expires_ms AS expiresMs FROM invites WHERE digest = ?',
      digest,
    );
    const refusal = (why: string): LanStoreError =>
      new LanStoreError(
        'denied',
        `The invite ${why}. Ask an admin for a new one from "lanstore invite ${admits}".`,
      );
    if (!invite) throw refusal('is not known to this cluster');
    if ((invite.user === null) !== (admits === 'node')) throw refusal(`is not for a ${admits}`);
    if (invite.usesLeft === 0) throw refusal('has been used up');
    if (invite.expiresMs <= timeMs) throw refusal('has expired');
    return invite.user;
  }

  /** A key that is enrolled already keeps its id and uses up no invite, so a join can be repeated. */
  enrolNode({ digest, node }: CommandOf<'enrolNode'>, timeMs: number): number {
    const known = this.everyNode().find(({ key }) => key.equals(node.key));
    if (known) return known.id;
    if (this.nodes().length >= MAX_NODES) {
      throw new LanStoreError('limit-exceeded', `A cluster has at most ${MAX_NODES} nodes.`);
    }
    this.#useInvite(digest, 'node', timeMs);
    return this.#addNode(node);
  }

  readmit({ nodes }: CommandOf<'readmitNodes'>): void {
    for (const node of nodes) {
      const isKnown = this.everyNode().some(
        ({ id, key }) => id === node.id || key.equals(node.key),
      );
      if (!isKnown && this.nodes().length < MAX_NODES) this.#addNode(node, node.id);
    }
  }

  /** For a recovery: nodes that it does not know of may have the next ids. */
  skipIds(count: number): void {
    this.sql.run("UPDATE sqlite_sequence SET seq = seq + ? WHERE name = 'nodes'", count);
  }

  enrolDevice({ digest, key }: CommandOf<'enrolDevice'>, timeMs: number): number {
    const known = this.userOf(key);
    if (known !== undefined) return known;
    const user = Number(this.#useInvite(digest, 'user', timeMs));
    this.sql.run('INSERT INTO devices VALUES (?, ?)', key, user);
    return user;
  }

  describeNode({ node, name, zone, capacityBytes, run }: CommandOf<'describeNode'>): void {
    const known = this.node(node);
    this.sql.run(
      'UPDATE nodes SET name = ?, asked_name = ?, zone = ?, capacity_bytes = ?, run_number = ?, run_token = ? WHERE id = ?',
      known?.askedName === name ? known.name : this.#freeName(name, node),
      name,
      zone,
      capacityBytes,
      run.number,
      run.token,
      node,
    );
    this.#cache = undefined;
  }

  notePresence({ absent, back }: CommandOf<'notePresence'>, timeMs: number): void {
    for (const { node, saidGoodbye } of absent)
      this.sql.run(
        'UPDATE nodes SET absent_since_ms = ?, said_goodbye = ? WHERE id = ?',
        timeMs,
        Number(saidGoodbye),
        node,
      );
    for (const node of back)
      this.sql.run('UPDATE nodes SET absent_since_ms = NULL, said_goodbye = 0 WHERE id = ?', node);
    this.#cache = undefined;
  }

  /** Removal is for good, and frees the name. */
  setStanding({ node, standing }: CommandOf<'setStanding'>): void {
    this.sql.run(
      "UPDATE nodes SET standing = ? WHERE id = ? AND standing != 'removed'",
      standing,
      node,
    );
    this.#cache = undefined;
  }

  #load(): { members: NodeRecord[]; byId: Map<number, NodeRecord> } {
    if (this.#cache) return this.#cache;
    const all = this.sql
      .all<NodeRow>(
        `SELECT id, key, signing_key AS signingKey, name, asked_name AS askedName, zone,
         capacity_bytes AS capacityBytes, standing, absent_since_ms AS absentSinceMs,
         said_goodbye AS saidGoodbye, run_number AS number, run_token AS token
       FROM nodes ORDER BY id`,
      )
      .map(({ saidGoodbye, number, token, ...rest }) => ({
        ...rest,
        saidGoodbye: saidGoodbye === 1,
        run: { number, token },
      }));
    const members = all.filter(({ standing }) => standing !== 'removed');
    return (this.#cache = { members, byId: new Map(all.map((node) => [node.id, node])) });
  }

  #useInvite(digest: Buffer, admits: 'node' | 'user', timeMs: number): number | null {
    const user = this.checkInvite(digest, admits, timeMs);
    this.sql.run('UPDATE invites SET uses_left = uses_left - 1 WHERE digest = ?', digest);
    return user;
  }

  #addNode({ key, signingKey, name }: NewNode, formerId?: number): number {
    const id = this.sql.run(
      'INSERT INTO nodes (id, key, signing_key, name, asked_name) VALUES (?, ?, ?, ?, ?)',
      formerId ?? null,
      key,
      signingKey,
      this.#freeName(name),
      name,
    );
    this.#cache = undefined;
    return id;
  }

  /** Machines from one disk image often share a host name. */
  #freeName(wanted: string, forNode?: number): string {
    const taken = new Set(this.nodes().flatMap(({ id, name }) => (id === forNode ? [] : [name])));
    let name = wanted;
    for (let number = 2; taken.has(name); number++) name = `${wanted}-${number}`;
    return name;
  }
}
