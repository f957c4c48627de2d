import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { formatSize } from '../../base/values/units.js';
import { formatDateTime } from '../format.js';
import { useQuery } from '../state/query.js';
import { Action, perform } from '../ui/forms.js';
import { Filter, Loaded, Notice, PageHead } from '../ui/display.js';
import { Table } from '../ui/table.js';
import { ItemIcon } from './listing.js';

export function Trash(): VNode {
  const [filter, setFilter] = useState('');
  const restore = (id: string): Promise<string> =>
    perform('restore', { path: `uuid:${id}` }).then((path) => `It is back as ${path}.`);
  return (
    <>
      <PageHead title="Trash" tools={<Filter label="Filter by path" onChange={setFilter} />}>
        What has been deleted, until the cluster frees its space.
      </PageHead>
      <div class="card">
        <Loaded query={useQuery('trash', { filter }, 15_000)}>
          {({ items, more }) => (
            <>
              {more && (
                <Notice level="info">
                  These are the oldest {items.length.toLocaleString()}. Filter by path to find the
                  others.
                </Notice>
              )}
              <Table
                rows={items.toReversed()}
                keyOf={({ id }) => id}
                empty={filter === '' ? 'The trash is empty.' : 'No path in the trash matches.'}
                columns={[
                  {
                    title: 'Path',
                    kind: 'main',
                    cell: (item) => (
                      <span class="with-icon">
                        <ItemIcon item={item} />
                        {item.path}
                      </span>
                    ),
                  },
                  { title: 'Size', kind: 'number', cell: ({ size }) => formatSize(size) },
                  {
                    title: 'Deleted',
                    kind: 'minor',
                    cell: ({ removed }) => formatDateTime(removed),
                  },
                ]}
                actions={({ id, path, mayRestore }) =>
                  mayRestore && (
                    <Action label={`Restore ${path}`} run={() => restore(id)}>
                      Restore
                    </Action>
                  )
                }
              />
            </>
          )}
        </Loaded>
      </div>
    </>
  );
}
