/** The calls for folder policies, and for the report on when files can be read. */
import * as c from '../../base/codec.js';
import {
  availabilityReportCodec,
  available,
  folderPolicyCodec,
  MAX_POLICIES,
  policyMargin,
  policyPreviewCodec,
} from '../availability.js';
import * as r from '../records.js';
import { call, change, lookup } from './declare.js';

/** Without `wanted`, the folder's own policy is taken away. Without `available`, it stays as it holds there now. */
const policyChange = {
  path: r.path,
  wanted: c.optional(
    c.struct({ available: c.optional(available), margin: c.optional(policyMargin) }),
  ),
};

export const availabilityCalls = {
  /** Tells what `setPolicy` would cost, or refuses as that would. It changes nothing. */
  previewPolicy: call(110, 'admin', policyChange, { preview: policyPreviewCodec }),
  setPolicy: call(111, 'admin', { ...change, ...policyChange }, { preview: policyPreviewCodec }),
  getPolicy: call(112, 'user', { ...lookup, path: r.path }, { policy: folderPolicyCodec }),
  /** Lists the folders that have a policy of their own, and that the caller may read. */
  listPolicies: call(113, 'user', lookup, { policies: c.list(folderPolicyCodec, MAX_POLICIES) }),
  availability: call(114, 'user', { ...lookup, path: r.path }, { report: availabilityReportCodec }),
};
