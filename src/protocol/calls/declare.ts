/** The shape of a call's declaration, and the fields that many calls share. */
import * as c from '../../base/codec.js';
import { toErrorCode } from '../../base/errors.js';
import { MAX_NODES } from '../../base/limits.js';
import { contactCodec } from '../../mcast/address-book.js';
import * as r from '../records.js';

/**
 * Who may make a call. `anyone` includes guests, who hold no more than an invite. A `node` is a member or a
 * storage-only one.
 */
export type Audience = 'anyone' | 'enrolled' | 'user' | 'admin' | 'node' | 'member';

export interface Call<Request, Response> {
  method: number;
  audience: Audience;
  request: c.Codec<Request>;
  response: c.Codec<Response>;
}

type Fields = Record<string, c.Codec<unknown>>;

export function call<Q extends Fields, A extends Fields>(
  method: number,
  audience: Audience,
  request: Q,
  response: A,
): Call<c.Struct<Q>, c.Struct<A>> {
  return { method, audience, request: c.struct(request), response: c.struct(response) };
}

/** Makes a change idempotent: a retry carries the same id. */
export const change = { request: r.requestId };
/** Without `stale`, only a leader that has just heard from a quorum answers. */
export const lookup = { stale: c.bool };
export const contacts = c.list(contactCodec, MAX_NODES);

/** A node that stores shards, as the answering member sees it. */
const holder = c.struct({
  id: c.uint,
  name: c.text(256),
  isUp: c.bool,
  contact: contactCodec,
  isRemoved: c.optional(c.bool),
  /** Its PC has joined again as another node, so switching that on brings no shard back. */
  isReplaced: c.optional(c.bool),
});
export type Holder = c.Infer<typeof holder>;
export const holders = c.list(holder, MAX_NODES);
export const nodeIds = c.list(c.uint, MAX_NODES);

/** The most packs in one answer to `findContent` or `findOwnPacks`. */
export const PAGE_PACKS = 256;
export const readablePacks = {
  packs: c.list(c.struct({ pack: r.pack, ticket: c.bytes }), PAGE_PACKS),
  holders,
};

/** The most entries in one answer to `list`, and the most folders or versions in one request. */
export const PAGE_ITEMS = 2000;
export const errorCode = c.mapped(c.text(64), String, toErrorCode);
