/**
 * Remembers the answer to a question that is slow to work out and is asked often, as by a dashboard. An answer is used
 * again while nothing that it depends on has changed, and otherwise for a multiple of the time that it took.
 */
import type { Clock } from '../../base/clock.js';
import { evictOldest } from '../../base/iteration.js';

/** An answer that took less than `MIN_COST_MS` is never used once it is outdated. */
const REST_FACTOR = 20;
const MIN_COST_MS = 50;
const MAX_QUESTIONS = 16;

interface Answer<T> {
  state: string;
  value: Promise<T>;
  untilMs: number;
}

export class CostlyAnswers<T> {
  readonly #answers = new Map<number, Answer<T>>();

  constructor(private readonly clock: Clock) {}

  /** `state` stands for all that the answer depends on. */
  get(question: number, state: string, work: () => Promise<T>): Promise<T> {
    const startMs = this.clock.nowMs();
    const known = this.#answers.get(question);
    if (known && (known.state === state || startMs < known.untilMs)) return known.value;
    const answer = { state, value: work(), untilMs: 0 };
    answer.value.then(
      () => {
        const costMs = this.clock.nowMs() - startMs;
        if (costMs >= MIN_COST_MS) answer.untilMs = startMs + REST_FACTOR * costMs;
      },
      () => this.#answers.delete(question),
    );
    this.#answers.set(question, answer);
    evictOldest(this.#answers, MAX_QUESTIONS);
    return answer.value;
  }
}
