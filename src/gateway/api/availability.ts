/** The dashboard's calls about folder policies, and about when files can be read. */
import * as v from 'valibot';
import { AVAILABLE } from '../../base/values/availability-values.js';
import { call, count, text } from './call.js';

/** Without `policy`, the folder's own is taken away. */
const policyChange = {
  path: text,
  policy: v.optional(
    v.strictObject({ available: v.optional(v.picklist(AVAILABLE)), margin: v.optional(count) }),
  ),
};

export const availabilityCalls = {
  availability: call({ path: text }, ({ path }, { store, signal }) =>
    store.availability(path, { signal }),
  ),
  policy: call({ path: text }, ({ path }, { store, signal }) => store.getPolicy(path, { signal })),
  policies: call({}, (_, { store, signal }) => store.listPolicies({ signal })),
  previewPolicy: call(policyChange, ({ path, policy }, { store, signal }) =>
    store.previewPolicy(path, policy, { signal }),
  ),
  changePolicy: call(policyChange, ({ path, policy }, { store, signal }) =>
    policy ? store.setPolicy(path, policy, { signal }) : store.unsetPolicy(path, { signal }),
  ),
};
