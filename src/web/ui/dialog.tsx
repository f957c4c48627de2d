/**
 * A stack of modal dialogs, which this module owns. All of them close when the route changes. The browser keeps the
 * focus within the top dialog, and restores it when that closes.
 */
import { X } from 'lucide-preact';
import type { ComponentChildren, VNode } from 'preact';
import { useId, useLayoutEffect, useRef } from 'preact/hooks';
import { Observable, useObservable } from '../state/observable.js';
import { route } from '../state/route.js';
import { Toasts } from './toasts.js';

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

/**
 * Renders the open dialogs and the toasts. A modal dialog makes the rest of the page inert, so the toasts go inside the
 * top one.
 */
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
  // The dialog is removed at once, because the close event comes a moment later and its content must not outlast it.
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
