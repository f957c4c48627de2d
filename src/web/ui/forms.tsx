/**
 * Forms and action buttons: the controls through which the user changes something.
 *
 * Each control owns its busy state, runs one task at a time, shows its failure, and refreshes all queries afterwards.
 * Before a form submits, it asks about the warnings of the parsers that its fields have registered here.
 */
import { Check, Copy, type LucideIcon } from 'lucide-preact';
import type { ComponentChildren, InputHTMLAttributes, VNode } from 'preact';
import { useId, useLayoutEffect, useRef, useState } from 'preact/hooks';
import { messageOf } from '../../base/errors.js';
import type { Warn } from '../../base/values/user-input.js';
import { parseDuration } from '../../base/values/units.js';
import { type ApiInput, type ApiName, type ApiOutput, callApi } from '../api.js';
import { useObservable } from '../state/observable.js';
import { refreshAll } from '../state/query.js';
import { type Close, openDialog } from './dialog.js';
import { pauseActions } from './double-click.js';
import { Notice } from './display.js';
import { confirmWarnings, Declined, isConfirming, wasAccepted } from './confirm.js';
import { toast } from './toasts.js';

/** Returns what was typed into the named field. A checkbox that is not ticked gives an empty text. */
export type FieldReader = (name: string) => string;

/** Parses a field's text as the gateway will. It throws for a bad value, and warns of an ambiguous one. */
type Parser = (typed: string, warn: Warn) => unknown;

const parsers = new WeakMap<Element, Parser>();

/** Makes a call that the user asked for, and shows those of its warnings that they have not accepted already. */
export async function perform<N extends ApiName>(
  name: N,
  input: ApiInput<N>,
): Promise<ApiOutput<N>> {
  const { result, warnings } = await callApi(name, input);
  for (const warning of warnings) if (!wasAccepted(warning)) toast('warning', warning);
  return result;
}

/** Runs one piece of work at a time, and then refreshes all queries so that the page shows what has changed. */
function useTask(
  onProblem: (message: string) => void,
): [isBusy: boolean, run: (work: () => Promise<unknown>) => void] {
  const [isBusy, setBusy] = useState(false);
  const run = (work: () => Promise<unknown>): void => {
    if (isBusy) return;
    setBusy(true);
    work()
      .catch((error: unknown) => {
        if (!(error instanceof Declined)) onProblem(messageOf(error));
      })
      .finally(() => {
        setBusy(false);
        refreshAll();
      });
  };
  return [isBusy, run];
}

interface ActionProps {
  icon?: LucideIcon;
  class?: string;
  /** A label for screen readers, for a button whose text does not say what it acts on. */
  label?: string;
  /** If this resolves with a text, the text is shown as a toast of success. */
  run: () => Promise<unknown>;
  children?: ComponentChildren;
}

export function Action({ icon: Icon, label, run: work, children, ...rest }: ActionProps): VNode {
  const [isBusy, run] = useTask((message) => toast('danger', message));
  // When the button is removed with its row, the next row's button moves under the pointer.
  useLayoutEffect(() => pauseActions, []);
  const onClick = (): void =>
    run(async () => {
      pauseActions();
      const message = await work().finally(pauseActions);
      if (typeof message === 'string') toast('safe', message);
    });
  return (
    <button
      type="button"
      class={`action ${rest.class ?? ''}`}
      aria-label={label}
      aria-disabled={isBusy}
      onClick={onClick}
    >
      {Icon && <Icon />}
      {children}
    </button>
  );
}

interface FormProps {
  title: string;
  verb: string;
  isDangerous?: boolean;
  /** Asks the gateway for warnings about the change. It changes nothing, so the form can still be cancelled. */
  preview?: (typed: FieldReader) => Promise<string[]>;
  submit: (typed: FieldReader) => Promise<unknown>;
  close: Close;
  children: ComponentChildren;
}

function warningsOf(form: HTMLFormElement): string[] {
  const warnings = new Set<string>();
  for (const input of Array.from(form.querySelectorAll('input')))
    if (input.value.trim() !== '')
      parsers.get(input)?.(input.value, (warning) => warnings.add(warning));
  return [...warnings];
}

/**
 * A request that has been sent cannot be withdrawn. So Cancel is disabled while one is under way, and if the dialog is
 * closed anyway, toasts tell how the request ends.
 */
function Form({
  title,
  verb,
  isDangerous = false,
  preview,
  submit,
  close,
  children,
}: FormProps): VNode {
  const [problem, setProblem] = useState<string>();
  const state = useRef({ isSubmitting: false, isClosed: false }).current;
  const [isBusy, run] = useTask((message) =>
    state.isClosed ? toast('danger', `"${title}" has failed. ${message}`) : setProblem(message),
  );
  const hasQuestion = useObservable(isConfirming);
  const [isPreviewing, setPreviewing] = useState(false);
  const isSent = isBusy && !isPreviewing && !hasQuestion;
  useLayoutEffect(
    () => () => {
      state.isClosed = true;
      if (state.isSubmitting && !isConfirming.value)
        toast('info', `"${title}" had been sent, so closing it did not cancel it.`);
    },
    [],
  );
  const send = async (form: HTMLFormElement): Promise<void> => {
    const fields = new FormData(form);
    const typed: FieldReader = (name) => (fields.get(name) as string | null) ?? '';
    const warnings = warningsOf(form);
    if (preview) {
      setPreviewing(true);
      warnings.push(...(await preview(typed).finally(() => setPreviewing(false))));
      if (state.isClosed) return;
    }
    await confirmWarnings(warnings, verb);
    state.isSubmitting = true;
    try {
      await submit(typed);
    } finally {
      state.isSubmitting = false;
    }
    if (state.isClosed) toast('safe', `"${title}" is done.`);
    else close();
  };
  return (
    <form
      class="stack"
      onSubmit={(event) => {
        event.preventDefault();
        setProblem(undefined);
        run(() => send(event.currentTarget));
      }}
    >
      {children}
      {problem !== undefined && <Notice level="danger">{problem}</Notice>}
      <div class="tools">
        <small class="sent" role="status">
          {isSent && <span>Sent, and too late to cancel.</span>}
        </small>
        <button type="button" disabled={isSent} onClick={close}>
          Cancel
        </button>
        <button class={isDangerous ? 'grave' : 'primary'} aria-disabled={isBusy}>
          {verb}
        </button>
      </div>
    </form>
  );
}

/** Opens a dialog with one form, which closes once the form has been submitted with success. */
export function openForm(
  title: string,
  form: Omit<FormProps, 'title' | 'close' | 'children'>,
  fields: ComponentChildren,
): void {
  openDialog(title, (close) => (
    <Form {...form} title={title} close={close}>
      {fields}
    </Form>
  ));
}

type FieldProps = Pick<
  InputHTMLAttributes,
  'name' | 'defaultValue' | 'placeholder' | 'required' | 'inputMode'
> & {
  label: string;
  hint?: ComponentChildren;
  hasFocus?: boolean;
  suggestions?: string[];
  /** The form asks the user about this parser's warnings before it submits. */
  parse?: Parser;
};

export function Field({ label, hint, hasFocus, suggestions, parse, ...rest }: FieldProps): VNode {
  const id = useId();
  return (
    <div class="field">
      <label for={id}>{label}</label>
      <input
        {...rest}
        ref={(input) => {
          if (input && parse) parsers.set(input, parse);
        }}
        id={id}
        list={`${id}-list`}
        autocomplete="off"
        autocapitalize="off"
        spellcheck={false}
        aria-describedby={`${id}-hint`}
        data-focus={hasFocus}
      />
      <datalist id={`${id}-list`}>
        {suggestions?.map((value) => (
          <option key={value} value={value} />
        ))}
      </datalist>
      <small id={`${id}-hint`}>{hint}</small>
    </div>
  );
}

export function TtlField(): VNode {
  return (
    <Field
      label="Valid for"
      name="ttl"
      defaultValue="1d"
      required
      hint="Such as 2h, 1d or 4w."
      parse={parseDuration}
    />
  );
}

export function Checkbox({ name, children }: { name: string; children: ComponentChildren }): VNode {
  return (
    <label class="tick">
      <input type="checkbox" name={name} />
      <span>{children}</span>
    </label>
  );
}

/** A command or a link that is shown only this once. */
export function Secret({ label, text }: { label: string; text: string }): VNode {
  const [isCopied, setCopied] = useState(false);
  const id = useId();
  return (
    <div class="field secret">
      <label for={id}>{label}</label>
      <textarea
        id={id}
        readOnly
        rows={3}
        value={text}
        onFocus={({ currentTarget }) => currentTarget.select()}
      />
      <div class="tools">
        <Action
          icon={isCopied ? Check : Copy}
          class="primary"
          run={() => navigator.clipboard.writeText(text).then(() => setCopied(true))}
        >
          {isCopied ? 'Copied' : 'Copy'}
        </Action>
      </div>
    </div>
  );
}

/** Opens a form that creates a secret, and then shows the secret in a dialog in its place. */
export function openSecretForm(
  title: string,
  verb: string,
  make: (typed: FieldReader) => Promise<ComponentChildren>,
  fields: ComponentChildren,
): void {
  openForm(
    title,
    {
      verb,
      submit: async (typed) => {
        const made = await make(typed);
        // The secret opens after the form has closed, so that the focus later returns to the control that opened the
        // form.
        setTimeout(() => openDialog(title, () => made));
      },
    },
    fields,
  );
}
