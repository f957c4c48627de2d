import { ArrowDown, ArrowUp } from 'lucide-preact';
import type { ComponentChildren, VNode } from 'preact';
import { useState } from 'preact/hooks';
import { Empty } from './display.js';

/** The rows that are shown at first, so that a long list does not make the page slow. */
const PAGE_ROWS = 200;

interface Column<T> {
  title: string;
  /** The column's CSS class. A `minor` column is hidden on a phone. */
  kind?: 'main' | 'number' | 'minor' | 'setting';
  cell: (row: T) => ComponentChildren;
  /** If this is given, a click on the column's title sorts by it. */
  order?: (a: T, b: T) => number;
}

interface TableProps<T> {
  rows: T[];
  keyOf: (row: T) => string | number;
  columns: Column<T>[];
  /** Renders the buttons of a row, which make up the last column. */
  actions: (row: T) => ComponentChildren;
  empty: ComponentChildren;
}

export function Table<T>({ rows, keyOf, columns, actions, empty }: TableProps<T>): VNode {
  const [limit, setLimit] = useState(PAGE_ROWS);
  const [{ by, sign }, setOrder] = useState({ by: 0, sign: 1 });
  if (rows.length === 0) return <Empty>{empty}</Empty>;
  const order = columns[by]?.order;
  const sorted = order ? rows.toSorted((a, b) => sign * order(a, b)) : rows;
  return (
    <>
      <table>
        <thead>
          <tr>
            {columns.map(({ title, kind, order: sorts }, at) => (
              <th
                key={title}
                class={kind}
                aria-sort={sorts && at === by ? (sign > 0 ? 'ascending' : 'descending') : undefined}
              >
                {sorts ? (
                  <button
                    class="text"
                    onClick={() => setOrder({ by: at, sign: at === by ? -sign : 1 })}
                  >
                    {title}
                    {at === by && (sign > 0 ? <ArrowUp /> : <ArrowDown />)}
                  </button>
                ) : (
                  title
                )}
              </th>
            ))}
            <th class="actions">
              <span class="unseen">Actions</span>
            </th>
          </tr>
        </thead>
        <tbody>
          {sorted.slice(0, limit).map((row) => (
            <tr key={keyOf(row)}>
              {columns.map(({ title, kind, cell }) => (
                <td key={title} class={kind}>
                  {cell(row)}
                </td>
              ))}
              <td class="actions">{actions(row)}</td>
            </tr>
          ))}
        </tbody>
      </table>
      {rows.length > limit && (
        <p class="more">
          <button onClick={() => setLimit(2 * limit)}>
            Show more of the {rows.length.toLocaleString()}
          </button>
        </p>
      )}
    </>
  );
}
