/** The calls by which members check their catalogs against each other, and mend a fork. */
import * as c from '../../base/codec.js';
import { longText } from '../access-records.js';
import { commandCodec } from '../commands.js';
import { hash } from '../records.js';
import { call } from './declare.js';

const MAX_KEY_COLUMNS = 8;

const keyValue = c.mapped(
  c.union({
    number: [1, { value: c.int }],
    text: [2, { value: longText }],
    bytes: [3, { value: c.bytes }],
  }),
  (value: number | string | Buffer) => {
    if (typeof value === 'number') return { kind: 'number' as const, value };
    return typeof value === 'string'
      ? { kind: 'text' as const, value }
      : { kind: 'bytes' as const, value };
  },
  ({ value }) => value,
);

export const metadataCalls = {
  /** The digest of a slice of the catalog, and the slot that the catalog is at. */
  digestCatalog: call(
    100,
    'member',
    { table: c.text(256), after: c.list(keyValue, MAX_KEY_COLUMNS) },
    { slot: c.uint, epoch: c.uint, digest: hash },
  ),
  /**
   * A member has the leader log an event, or what it brings from another history. `refused` counts the entries that
   * were refused.
   */
  proposeRepair: call(101, 'member', { command: commandCodec }, { refused: c.uint }),
};
