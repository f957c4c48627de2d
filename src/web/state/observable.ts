import { useLayoutEffect, useState } from 'preact/hooks';

/** A value that outlives components, and draws again those that use it. */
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
