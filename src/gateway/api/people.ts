import * as v from 'valibot';
import { parseSize } from '../../base/units.js';
import { call, count, duration, text } from './call.js';

const quota = v.pipe(
  text,
  v.transform((typed) => {
    const word = typed.trim().toLowerCase();
    return word === 'none' || word === 'default' ? word : parseSize(typed);
  }),
);
const schedule = { days: v.optional(text), hours: v.optional(text), until: v.optional(text) };

export const peopleCalls = {
  me: call({}, async (_, { bearer, store, signal }) => ({
    ...(await store.access.whoami({ signal })),
    readOnly: bearer.token?.readOnly ?? false,
  })),
  users: call({}, (_, { store, signal }) => store.access.users({ signal })),
  user: call({ name: text }, ({ name }, { store, signal }) => store.access.user(name, { signal })),
  inviteUser: call(
    { name: text, roles: v.array(text), ttl: duration },
    ({ name, roles, ttl }, { store, signal }) =>
      store.inviteUser(name, { roles, ttlMs: ttl, signal }),
  ),
  setUserState: call(
    { name: text, disabled: v.boolean() },
    ({ name, disabled }, { store: { access }, signal }) =>
      disabled ? access.disableUser(name, { signal }) : access.enableUser(name, { signal }),
  ),
  setRole: call(
    { name: text, role: text, holds: v.boolean() },
    ({ name, role, holds }, { store: { access }, signal }) =>
      holds ? access.addRole(role, name, { signal }) : access.removeRole(role, name, { signal }),
  ),
  setQuota: call({ name: text, quota }, ({ name, quota }, { store, signal }) =>
    store.access.setQuota(name, quota, { signal }),
  ),
  devices: call({}, (_, { store, signal }) => store.access.devices({ signal })),
  setDeviceState: call(
    { id: count, disabled: v.boolean() },
    ({ id, disabled }, { store: { access }, signal }) =>
      disabled ? access.disableDevice(id, { signal }) : access.enableDevice(id, { signal }),
  ),
  invites: call({}, (_, { store, signal }) => store.access.invites({ signal })),
  withdrawInvite: call({ id: count }, ({ id }, { store, signal }) =>
    store.access.withdrawInvite(id, { signal }),
  ),
  grants: call({}, (_, { store, signal }) => store.access.grants({ signal })),
  acl: call({ path: text }, ({ path }, { store, signal }) => store.access.acl(path, { signal })),
  grant: call(
    { grantee: text, access: v.picklist(['read', 'write']), path: text, ...schedule },
    ({ grantee, access, path, ...when }, { store, signal }) =>
      store.access.grant(grantee, access, path, { ...when, signal }),
  ),
  revoke: call({ grantee: text, path: text }, ({ grantee, path }, { store, signal }) =>
    store.access.revoke(grantee, path, { signal }),
  ),
};
