/**
 * Short messages shown over the page. This module owns the list, which keeps only the latest few. A message of success
 * disappears by itself, and the others stay until they are dismissed or pushed out.
 */
import { X } from 'lucide-preact';
import type { ComponentChildren, VNode } from 'preact';
import { Observable, useObservable } from '../state/observable.js';
import { type Level, LevelIcon } from './display.js';

const MAX_SHOWN = 4;
const SHOWN_MS = 10_000;

interface Toast {
  key: number;
  level: Level;
  message: ComponentChildren;
}

const toasts = new Observable<Toast[]>([]);
let lastKey = 0;

function dismiss(key: number): void {
  toasts.set(toasts.value.filter((one) => one.key !== key));
}

/** Shows a message, and returns a function that takes it away. */
export function toast(level: Level, message: ComponentChildren): () => void {
  const key = ++lastKey;
  toasts.set([...toasts.value, { key, level, message }].slice(-MAX_SHOWN));
  if (level === 'safe') setTimeout(() => dismiss(key), SHOWN_MS);
  return () => dismiss(key);
}

export function Toasts(): VNode {
  return (
    <div class="toasts" role="log" aria-label="Messages">
      {useObservable(toasts).map(({ key, level, message }) => (
        <div key={key} class="toast">
          <LevelIcon level={level} />
          <div>{message}</div>
          <button class="icon" aria-label="Dismiss" onClick={() => dismiss(key)}>
            <X />
          </button>
        </div>
      ))}
    </div>
  );
}
