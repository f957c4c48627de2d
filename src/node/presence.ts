import { type Clock, sleep } from '../base/clock.js';
import { Scope } from '../base/abort.js';
import type { Logger } from '../base/logger.js';
import type { Roster } from '../catalog/roster.js';
import type { NodeRecord } from '../catalog/types.js';
import type { Report } from '../protocol/calls.js';
import { invoke } from '../protocol/invoke.js';
import type { Links } from './links.js';

/** Longer than the pause between an idle learner's heartbeats. */
const SUSPECT_MS = 2300;
const DOWN_MS = 4000;
const ROLL_CALL_MS = 700;

interface PresenceParts {
  id: number;
  clock: Clock;
  logger: Logger;
  roster: Roster;
  links: Links;
}

/** Which nodes are up, and what they report. A leader keeps track; another member asks when it must. */
export class Presence {
  readonly #reports = new Map<number, Report>();
  readonly #pinging = new Map<number, Promise<void>>();
  readonly #wasUp = new Map<number, boolean>();
  #firstRollCall: Promise<void> | undefined;

  constructor(private readonly parts: PresenceParts) {}

  isUp(id: number): boolean {
    return id === this.parts.id || this.parts.links.silenceMs(id) < DOWN_MS;
  }

  upNodes(): NodeRecord[] {
    return this.parts.roster.nodes().filter(({ id }) => this.isUp(id));
  }

  downNodes(): NodeRecord[] {
    return this.parts.roster.nodes().filter(({ id }) => !this.isUp(id));
  }

  reportOf(id: number): Report | undefined {
    return this.#reports.get(id);
  }

  record(id: number, report: Report): void {
    this.#reports.set(id, report);
  }

  onLeaderChange(isLeading: boolean): void {
    this.#reports.clear();
    this.#wasUp.clear();
    this.#firstRollCall = isLeading ? this.#rollCall() : undefined;
  }

  /** Resolves once `isUp` can be believed. */
  known(): Promise<void> {
    return this.#firstRollCall ?? this.#rollCall();
  }

  /** The leader's round, once a second. */
  watch(): void {
    for (const { id, name } of this.parts.roster.nodes()) {
      const [isUp, wasUp] = [this.isUp(id), this.#wasUp.get(id)];
      this.#wasUp.set(id, isUp);
      if (wasUp === false && isUp) this.parts.logger.info({ node: name }, 'A node is up');
      if (wasUp === true && !isUp) this.parts.logger.warn({ node: name }, 'A node is down');
      if (isUp) void this.#pingIfQuiet(id);
    }
  }

  async #rollCall(): Promise<void> {
    const scope = new Scope();
    const pings = this.parts.roster.nodes().map(({ id }) => this.#pingIfQuiet(id));
    await Promise.race([Promise.all(pings), sleep(this.parts.clock, ROLL_CALL_MS, scope.signal)]);
    scope.end();
  }

  async #pingIfQuiet(id: number): Promise<void> {
    if (id === this.parts.id || this.parts.links.silenceMs(id) < SUSPECT_MS) return;
    const ping = this.#pinging.get(id) ?? this.#ping(id).finally(() => this.#pinging.delete(id));
    this.#pinging.set(id, ping);
    await ping;
  }

  async #ping(id: number): Promise<void> {
    const connection = await this.parts.links.connect(id, true);
    const isThere = connection && (await invoke(connection, 'ping', {}).catch(() => undefined));
    if (isThere) this.parts.links.hear(connection.peer);
  }
}
