/**
 * Asks the user before a step that may be a mistake. The work of a form or an `Action` awaits the answer.
 *
 * This module records whether a question is open, and which warnings the user accepted last.
 */
import type { ComponentChildren, VNode } from 'preact';
import { useLayoutEffect } from 'preact/hooks';
import { Observable } from '../state/observable.js';
import { openDialog } from './dialog.js';
import { Notice } from './display.js';

/** Ends the work that asked the question, without a message. A form stays open and keeps what was typed. */
export class Declined extends Error {}

/** True while a question is open. The work that asked it has then not sent its change yet. */
export const isConfirming = new Observable(false);

interface Question {
  title: string;
  /** The text of the button that goes ahead. */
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

/** The warnings that the user accepted last. The gateway's answer may repeat them, and they are not shown again. */
let accepted: string[] = [];

export function wasAccepted(warning: string): boolean {
  return accepted.includes(warning);
}

/** If there are any warnings, asks whether to go ahead despite them. */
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
