import {
  CircleAlert,
  Info,
  type LucideIcon,
  OctagonX,
  Search,
  ShieldCheck,
  TriangleAlert,
} from 'lucide-preact';
import type { ComponentChildren, VNode } from 'preact';
import { useId } from 'preact/hooks';
import type { Query } from '../state/query.js';

export type Level = 'safe' | 'info' | 'warning' | 'danger' | 'unknown';

/** Each level has its own icon and word, so that colour is never the only signal. */
const LEVELS: Record<Level, [LucideIcon, string]> = {
  safe: [ShieldCheck, 'Good'],
  info: [Info, 'Note'],
  warning: [TriangleAlert, 'Warning'],
  danger: [OctagonX, 'Danger'],
  unknown: [CircleAlert, 'Unknown'],
};

export function LevelIcon({ level }: { level: Level }): VNode {
  const [Icon, word] = LEVELS[level];
  return <Icon class={`level ${level}`} role="img" aria-label={word} />;
}

export function Notice({ level, children }: { level: Level; children: ComponentChildren }): VNode {
  return (
    <div class={`notice ${level}`} role={level === 'danger' ? 'alert' : undefined}>
      <LevelIcon level={level} />
      <div>{children}</div>
    </div>
  );
}

/** A sentence of the cluster's, with the commands and flags in it set as code. */
export function WithCommands({ text }: { text: string }): VNode {
  const parts = text.split(/("lanstore [^"]+"|(?<= )--[a-z][a-z-]*)/);
  return (
    <>
      {parts.map((part, at) =>
        at % 2 === 0 ? (
          part
        ) : (
          <code key={at} class={part.startsWith('--') ? 'flag' : undefined}>
            {part.replaceAll('"', '')}
          </code>
        ),
      )}
    </>
  );
}

export function Badge({
  level = 'unknown',
  children,
}: {
  level?: Level;
  children: ComponentChildren;
}): VNode {
  return <span class={`badge ${level}`}>{children}</span>;
}

interface HeaderProps {
  title: ComponentChildren;
  tools?: ComponentChildren;
  children: ComponentChildren;
}

export function Card({ title, tools, children }: HeaderProps): VNode {
  const id = useId();
  return (
    <section class="card" aria-labelledby={id}>
      <header class="bar">
        <h2 id={id}>{title}</h2>
        <div class="tools">{tools}</div>
      </header>
      {children}
    </section>
  );
}

export function PageHead({ title, tools, children }: HeaderProps): VNode {
  return (
    <header class="bar">
      <div>
        <h1>{title}</h1>
        <p class="muted">{children}</p>
      </div>
      <div class="tools">{tools}</div>
    </header>
  );
}

/** A bar that illustrates a figure beside it, and is therefore hidden from screen readers. */
export function Meter({ share, level = 'info' }: { share: number; level?: Level }): VNode {
  return (
    <span class={`meter ${level}`} aria-hidden="true">
      <span style={{ width: `${100 * Math.min(1, share || 0)}%` }} />
    </span>
  );
}

export function Empty({ children }: { children: ComponentChildren }): VNode {
  return <p class="empty">{children}</p>;
}

export function PropertyList({
  rows,
}: {
  rows: [name: string, value: ComponentChildren][];
}): VNode {
  return (
    <dl class="facts">
      {rows
        .filter(([, value]) => value !== undefined)
        .map(([name, value]) => (
          <div key={name}>
            <dt>{name}</dt>
            <dd>{value}</dd>
          </div>
        ))}
    </dl>
  );
}

export function Filter({
  label,
  onChange,
}: {
  label: string;
  onChange: (typed: string) => void;
}): VNode {
  return (
    <span class="filter">
      <Search />
      <input
        type="search"
        aria-label={label}
        placeholder={label}
        onInput={({ currentTarget }) => onChange(currentTarget.value.trim())}
      />
    </span>
  );
}

/** Renders a query's answer, with a notice if it is out of date, or the query's state if there is no answer. */
export function Loaded<T>({
  query: { data, problem },
  children,
}: {
  query: Query<T>;
  children: (data: T) => ComponentChildren;
}): VNode {
  if (data === undefined)
    return problem === undefined ? (
      <Empty>Loading…</Empty>
    ) : (
      <Notice level="danger">{problem}</Notice>
    );
  return (
    <>
      {problem !== undefined && <Notice level="warning">This is out of date. {problem}</Notice>}
      {children(data)}
    </>
  );
}

export type Figure = [name: string, value: string, note: string];

/** A row of headline figures. */
export function Figures({ figures }: { figures: Figure[] }): VNode {
  return (
    <dl class="figures">
      {figures.map(([name, value, note]) => (
        <div key={name} class="card">
          <dt>{name}</dt>
          <dd class="value">{value}</dd>
          <dd class="muted">{note}</dd>
        </div>
      ))}
    </dl>
  );
}
