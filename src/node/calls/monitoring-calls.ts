/** The handlers that read the events and the samples for charts, and that exchange samples between members. */
import type { Handlers } from '../../protocol/invoke.js';
import { type ClusterView, readyToRead } from '../log/cluster-view.js';
import type { EventRecorder } from '../monitoring/event-recorder.js';
import type { SampleHistory } from '../monitoring/series.js';

interface MonitoringParts extends ClusterView {
  history: SampleHistory;
  eventRecorder: EventRecorder;
}

export function monitoringCalls(
  parts: MonitoringParts,
): Handlers<'readEvents' | 'readHistory' | 'tradeSamples'> {
  const { catalog, presence, time, history, eventRecorder } = parts;
  return {
    async readEvents({ stale, limit }) {
      if (stale) await presence.refresh();
      await readyToRead(parts, stale);
      const events = [...eventRecorder.unlogged(), ...catalog.events.read(limit)];
      return { events: events.slice(0, limit) };
    },

    async readHistory({ stale, span }) {
      await readyToRead(parts, stale);
      return { samples: history.read(span, time.nowMs()) };
    },

    tradeSamples({ has, points }) {
      history.add(points, time.nowMs());
      return { has: history.coverage(), points: history.beyond(has) };
    },
  };
}
