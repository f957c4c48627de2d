import { present } from '../../base/errors.js';

/** A map of limited size, which forgets the key that was set longest ago. */
export class RecentMap<V> {
  readonly #values = new Map<string, V>();

  constructor(private readonly maxSize: number) {}

  get(key: string): V | undefined {
    return this.#values.get(key);
  }

  set(key: string, value: V): void {
    this.#values.delete(key);
    this.#values.set(key, value);
    if (this.#values.size <= this.maxSize) return;
    const [oldest] = this.#values.keys();
    this.#values.delete(present(oldest));
  }
}
