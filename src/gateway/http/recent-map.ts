/** A map of bounded size. When it is full, it forgets the key that was set longest ago. */
import { evictOldest } from '../../base/iteration.js';

export class RecentMap<V> extends Map<string, V> {
  constructor(private readonly maxSize: number) {
    super();
  }

  override set(key: string, value: V): this {
    this.delete(key);
    super.set(key, value);
    evictOldest(this, this.maxSize);
    return this;
  }
}
