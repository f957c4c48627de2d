import { X } from 'lucide-preact';
import type { ComponentChildren, VNode } from 'preact';
import { useId, useLayoutEffect, useRef } from 'preact/hooks';
import { Observable, useObservable } from '../state/observable.js';
import { route } from '../state/route.js';
import { Toasts } from './toasts.js';

/** Modal dialogs, one above the other. The browser keeps the focus within the top one, and gives it back. */

export type Close = () => void;

interface OpenDialog {
  key: number;
  title: string;
  content: (close: Close) => ComponentChildren;
  isWide: boolean;
}

const opened = new Observable<OpenDialog[]>([]);
let lastKey = 0;
route.watchers.add(closeDialogs);

export function closeDialogs(): void {
  opened.set([]);
}

export function openDialog(title: string, content: OpenDialog['content'], isWide = false): void {
  opened.set([...opened.value, { key: ++lastKey, title, content, isWide }]);
}

/** With the toasts, which only the top dialog can show while there is one. */
export function Dialogs(): VNode {
  const all = useObservable(opened);
  return (
    <>
      {all.map((one) => (
        <Dialog key={one.key} dialog={one} isTop={one === all.at(-1)} />
      ))}
      {all.length === 0 && <Toasts />}
    </>
  );
}

function Dialog({ dialog, isTop }: { dialog: OpenDialog; isTop: boolean }): VNode {
  const element = useRef<HTMLDialogElement>(null);
  const id = useId();
  const forget = (): void => opened.set(opened.value.filter((one) => one !== dialog));
  // The close event comes a moment later, and the content must learn at once that it is gone.
  const close = (): void => {
    element.current?.close();
    forget();
  };
  useLayoutEffect(() => {
    element.current?.showModal();
    element.current?.querySelector<HTMLElement>('[data-focus]')?.focus();
  }, []);
  return (
    <dialog
      ref={element}
      class={dialog.isWide ? 'wide' : undefined}
      aria-labelledby={id}
      onClose={forget}
    >
      <header class="bar">
        <h2 id={id}>{dialog.title}</h2>
        <button class="icon" aria-label="Close" onClick={close}>
          <X />
        </button>
      </header>
      <div class="stack">{dialog.content(close)}</div>
      {isTop && <Toasts />}
    </dialog>
  );
}
