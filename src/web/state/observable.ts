/**
 * State that outlives components. The module that creates an `Observable` owns it. Every `set` renders all components
 * that use it again, even with the same value, which is how a change within an object is announced.
 */
import { useLayoutEffect, useState } from 'preact/hooks';

export class Observable<T> {
  readonly watchers = new Set<() => void>();

  constructor(public value: T) {}

  set(value: T): void {
    this.value = value;
    for (const watcher of this.watchers) watcher();
  }
}

export function useObservable<T>(observable: Observable<T>): T {
  const [, setCount] = useState(0);
  useLayoutEffect(() => {
    const watcher = (): void => setCount((count) => count + 1);
    observable.watchers.add(watcher);
    return () => void observable.watchers.delete(watcher);
  }, [observable]);
  return observable.value;
}
