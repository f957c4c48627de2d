/** Every call that a client or a node makes. Each is declared once, in the file of its topic. */
import * as c from '../base/codec.js';
import { accessCalls } from './calls/access-calls.js';
import { adminCalls } from './calls/admin-calls.js';
import { availabilityCalls } from './calls/availability-calls.js';
import { lockCalls } from './calls/lock-calls.js';
import { lookupCalls } from './calls/lookup-calls.js';
import { membershipCalls } from './calls/membership-calls.js';
import { metadataCalls } from './calls/metadata-calls.js';
import { monitoringCalls } from './calls/monitoring-calls.js';
import { portalCalls } from './calls/portal-calls.js';
import { shardCalls } from './calls/shard-calls.js';
import { uploadCalls } from './calls/upload-calls.js';

/** The method number of consensus messages. It is the only one that is sent without an answer. */
export const CONSENSUS_METHOD = 0;

export const calls = {
  ...membershipCalls,
  ...adminCalls,
  ...availabilityCalls,
  ...lookupCalls,
  ...uploadCalls,
  ...shardCalls,
  ...accessCalls,
  ...lockCalls,
  ...portalCalls,
  ...metadataCalls,
  ...monitoringCalls,
};

export type CallName = keyof typeof calls;
export type RequestOf<N extends CallName> = c.Infer<(typeof calls)[N]['request']>;
export type ResponseOf<N extends CallName> = c.Infer<(typeof calls)[N]['response']>;

type NamesWith<Field extends string> = {
  [N in CallName]: Field extends keyof RequestOf<N> ? N : never;
}[CallName];
/** The calls that change something, and so carry a request id. */
export type ChangeName = NamesWith<'request'>;
/** The calls that only read, and that any member may answer if the caller allows a stale answer. */
export type LookupName = NamesWith<'stale'>;
