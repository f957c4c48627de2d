/** Asks the user before a step that may be a slip. It is awaited within the work of a form or an `Action`. */
import type { ComponentChildren, VNode } from 'preact';
import { useLayoutEffect } from 'preact/hooks';
import { Observable } from '../state/observable.js';
import { openDialog } from './dialog.js';
import { Notice } from './display.js';

/** Ends the work that asked, with no message. A form stays open, with what was typed. */
export class Declined extends Error {}

/** While a question is open, the work that asked has sent nothing. */
export const isConfirming = new Observable(false);

interface Question {
  title: string;
  /** On the button that goes ahead. */
  verb: string;
  isDangerous?: boolean;
}

/** Resolves if the user goes ahead, and rejects with `Declined` however else the dialog closes. */
export async function confirmStep(question: Question, body: ComponentChildren): Promise<void> {
  let isAgreed = false;
  isConfirming.set(true);
  try {
    await new Promise<void>((resolve, reject) => {
      const onGone = (): void => (isAgreed ? resolve() : reject(new Declined()));
      openDialog(question.title, (close) => (
        <OnUnmount run={onGone}>
          {body}
          <div class="tools">
            <button data-focus onClick={close}>
              Go back
            </button>
            <button
              class={question.isDangerous ? 'grave' : 'primary'}
              onClick={() => {
                isAgreed = true;
                close();
              }}
            >
              {question.verb}
            </button>
          </div>
        </OnUnmount>
      ));
    });
  } finally {
    isConfirming.set(false);
  }
}

function OnUnmount({ run, children }: { run: () => void; children: ComponentChildren }): VNode {
  useLayoutEffect(() => run, [run]);
  return <>{children}</>;
}

/** The warnings that the user has last gone ahead with. The gateway's answer may repeat them. */
let accepted: string[] = [];

export function wasAccepted(warning: string): boolean {
  return accepted.includes(warning);
}

/** Asks if there are any warnings. */
export async function confirmWarnings(warnings: string[], verb: string): Promise<void> {
  accepted = [];
  if (warnings.length === 0) return;
  await confirmStep(
    { title: 'Is this what you mean?', verb: `${verb} anyway` },
    warnings.map((warning) => (
      <Notice key={warning} level="warning">
        {warning}
      </Notice>
    )),
  );
  accepted = warnings;
}
