/** The calls that read the log of events and the samples for charts. */
import * as c from '../../base/codec.js';
import { MAX_EVENTS } from '../../base/limits.js';
import { coverage, eventCodec, MAX_SAMPLES, pointCodec, sample, span } from '../monitoring.js';
import { call, lookup } from './declare.js';

const sampleExchange = { has: coverage, points: c.list(pointCodec, MAX_SAMPLES) };

export const monitoringCalls = {
  readEvents: call(
    90,
    'user',
    { ...lookup, limit: c.uintUpTo(MAX_EVENTS) },
    { events: c.list(eventCodec, MAX_EVENTS) },
  ),
  readHistory: call(91, 'user', { ...lookup, span }, { samples: c.list(sample, MAX_SAMPLES) }),
  /** A member and the leader give each other the points that they lack. */
  tradeSamples: call(92, 'member', sampleExchange, sampleExchange),
};
