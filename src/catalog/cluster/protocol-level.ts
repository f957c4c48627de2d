/**
 * The protocol level that the cluster has agreed on. It only rises, and only to a level that every enrolled node
 * speaks, whether that node is on or off. Raising it migrates the catalog in the same transaction.
 */
import { LanStoreError } from '../../base/errors.js';
import { FIRST_LEVEL, formatRange, type ProtocolRange } from '../../base/protocol-range.js';
import { listed } from '../../base/text.js';
import type { Sql } from '../../persist/sqlite/sql.js';
import type { NodeRecord, Nodes } from './nodes.js';

export class ProtocolLevel {
  constructor(
    private readonly sql: Sql,
    private readonly nodes: Nodes,
    private readonly migrateTo: (level: number) => void,
  ) {}

  get current(): number {
    return this.sql.value<number>('SELECT level FROM cluster') ?? FIRST_LEVEL;
  }

  /** The highest level that all nodes speak. */
  get commonLevel(): number {
    return Math.min(...this.nodes.enrolled().map(({ protocol }) => protocol.newest));
  }

  /** The nodes that keep the cluster below a level. */
  lacking(level: number): NodeRecord[] {
    return this.nodes.enrolled().filter(({ protocol }) => protocol.newest < level);
  }

  /** Checks the nodes again, since an older one may have joined after the command was proposed. */
  raise(level: number): void {
    if (this.lacking(level).length > 0) throw this.refusal(level);
    this.sql.run('UPDATE cluster SET level = max(level, ?)', level);
    this.migrateTo(level);
  }

  /** The error for a change that needs a higher level than the present one. */
  refusal(level: number): LanStoreError {
    const names = this.lacking(level).map(({ name }) => name);
    return new LanStoreError(
      'incompatible',
      `That needs protocol level ${level}, and the cluster is at level ${this.current}. ${
        names.length > 0
          ? `Upgrade LanStore on ${listed(names, 20)}, or remove the nodes that are gone for good.`
          : 'All nodes speak it, so try again in a moment.'
      }`,
    );
  }

  /** Throws unless a node with this range may take part. */
  checkSpeaks(protocol: ProtocolRange): void {
    if (protocol.newest < this.current || protocol.oldest > this.current)
      throw unspokenLevel(this.current, protocol);
  }
}

export function unspokenLevel(level: number, protocol: ProtocolRange): LanStoreError {
  const remedy =
    protocol.newest < level
      ? 'Upgrade LanStore on this machine'
      : `Run a release here that speaks ${level} too, until all nodes are upgraded and the level has risen`;
  return new LanStoreError(
    'incompatible',
    `The cluster is at protocol level ${level}, and this node's release speaks ${formatRange(protocol)}. ${remedy}. Its data is unharmed.`,
  );
}
