import type { Handlers } from '../../protocol/invoke.js';
import { readyToRead } from '../log/cluster-view.js';
import { EventRecorder, type RecorderParts } from '../monitoring/event-recorder.js';
import { Sampler, type SamplerParts } from '../monitoring/sampler.js';
import { SampleHistory, type SampleStore } from '../monitoring/series.js';
import type { RepairScheduler } from '../repair/repair-scheduler.js';

/** A new leader has the reports by then, and the samples of the other voters. */
const SETTLING_MS = 2000;

/** A member's part in the log of events and in the history. */
export class Monitor {
  readonly #series: SampleHistory;
  readonly #sampler: Sampler;
  readonly #eventRecorder: EventRecorder;

  constructor(
    private readonly parts: RecorderParts & SamplerParts,
    store: SampleStore,
    repairScheduler: RepairScheduler,
  ) {
    const series = (this.#series = new SampleHistory(store));
    this.#sampler = new Sampler(parts, series, repairScheduler);
    this.#eventRecorder = new EventRecorder(parts, series);
    repairScheduler.onHealthScan = (healthScan) => this.#eventRecorder.onHealthScan(healthScan);
    // After a power cut the notes are minutes old, and the samples seconds.
    const nowMs = parts.time.nowMs();
    parts.presence.noteWatched(nowMs - series.latestBefore(nowMs));
  }

  everySecond(): void {
    // Both at once, and in this order: an outage is dated by the last sample before this leader's first.
    const isSettled = this.parts.presence.ledMs >= SETTLING_MS;
    if (isSettled) this.#eventRecorder.everySecond();
    this.#sampler.everySecond(isSettled);
  }

  onLeaderChange(): void {
    this.#eventRecorder.onLeaderChange();
    this.#sampler.onLeaderChange();
  }

  calls(): Handlers<'readEvents' | 'readHistory' | 'tradeSamples'> {
    const { parts } = this;
    const { catalog, presence, time } = parts;
    return {
      readEvents: async ({ stale, limit }) => {
        if (stale) await presence.refresh();
        await readyToRead(parts, stale);
        return {
          events: [...this.#eventRecorder.unlogged(), ...catalog.events.read(limit)].slice(
            0,
            limit,
          ),
        };
      },

      readHistory: async ({ stale, span }) => {
        await readyToRead(parts, stale);
        return { samples: this.#series.read(span, time.nowMs()) };
      },

      tradeSamples: ({ has, points }) => {
        this.#series.add(points, time.nowMs());
        return { has: this.#series.coverage(), points: this.#series.beyond(has) };
      },
    };
  }
}
