// tap follows every promise, only to tell which subtest an uncaught error belongs to. That takes a quarter
// of a simulation's time. Without it, such an error ends the file, which fails just the same.
import hooks from 'node:async_hooks';
import { syncBuiltinESMExports } from 'node:module';

const { createHook } = hooks;
hooks.createHook = () => createHook({});
syncBuiltinESMExports();
