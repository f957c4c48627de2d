/** The calls that show the cluster's status and change its settings. */
import * as c from '../../base/codec.js';
import { MAX_NODES } from '../../base/limits.js';
import * as r from '../records.js';
import { previewCodec, sentences, statusCodec } from '../status.js';
import { stopReportCodec } from '../stop-report.js';
import { call, change, lookup } from './declare.js';

const nodeNames = c.list(c.text(256), MAX_NODES);
const parityChange = { formerM: c.uint, m: c.uint };

/** The nodes with these names, and those in the zone. */
const selection = c.struct({ names: nodeNames, zone: c.optional(r.label) });
export type Selection = c.Infer<typeof selection>;

export const adminCalls = {
  status: call(13, 'user', lookup, { status: statusCodec }),
  getSettings: call(14, 'user', lookup, {
    settings: c.list(c.struct({ key: r.label, value: r.settingValue }), 1024),
  }),
  setSetting: call(
    15,
    'admin',
    { ...change, key: r.label, value: r.settingValue },
    { ...parityChange, warnings: c.optional(sentences) },
  ),

  setStanding: call(
    16,
    'admin',
    { ...change, name: c.text(256), standing: r.standing, force: c.bool },
    { ...parityChange, warning: c.optional(c.text(1024)), warnings: c.optional(sentences) },
  ),
  requestScrub: call(17, 'admin', change, { number: c.uint }),

  /** The answer comes once the request is in the log. `status` shows when the collection has been carried out. */
  requestCollection: call(18, 'admin', change, { number: c.uint }),

  /** Tells what setting a code, or a node's standing, would bring about. It changes nothing. */
  preview: call(
    19,
    'admin',
    {
      change: c.union({
        code: [1, { code: r.settingValue }],
        standing: [2, { name: c.text(256), standing: r.standing }],
      }),
    },
    { preview: previewCodec },
  ),

  /** Tells whether files stay readable and writes go on with these nodes shut down. It changes nothing. */
  canStop: call(130, 'user', { selection }, { report: stopReportCodec }),
  /** Like `preview` and `setStanding`, for several nodes that are judged together. `names` are those nodes. */
  previewStandings: call(
    131,
    'admin',
    { selection, standing: r.standing },
    { names: nodeNames, preview: previewCodec },
  ),
  setStandings: call(
    132,
    'admin',
    { ...change, selection, standing: r.standing, force: c.bool },
    { names: nodeNames, warnings: sentences },
  ),
};
