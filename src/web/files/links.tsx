import type { VNode } from 'preact';
import { formatDateTime } from '../format.js';
import { useQuery } from '../state/query.js';
import { Action, perform } from '../ui/forms.js';
import { Badge, Loaded, PageHead } from '../ui/display.js';
import { Table } from '../ui/table.js';

export function Links({ mayRevoke }: { mayRevoke: boolean }): VNode {
  return (
    <>
      <PageHead title="Links">Whoever has one of these can read its file or folder.</PageHead>
      <div class="card">
        <Loaded query={useQuery('links', {})}>
          {(links) => (
            <Table
              rows={links}
              keyOf={({ id }) => id}
              empty={`Nothing is shared.${mayRevoke ? ' Choose Share on a file or folder.' : ''}`}
              columns={[
                {
                  title: 'Path',
                  kind: 'main',
                  cell: ({ path, once, suspended }) => (
                    <>
                      {path || (!suspended && 'Removed')} {once && <Badge>one download</Badge>}{' '}
                      {suspended && <Badge level="warning">suspended</Badge>}
                    </>
                  ),
                },
                { title: 'Made by', kind: 'minor', cell: ({ user }) => user },
                { title: 'Ends', cell: ({ expires }) => formatDateTime(expires) },
              ]}
              actions={({ id, path }) =>
                mayRevoke && (
                  <Action
                    class="risky"
                    label={`Revoke the link to ${path}`}
                    run={() => perform('revokeToken', { id }).then(() => 'The link is revoked.')}
                  >
                    Revoke
                  </Action>
                )
              }
            />
          )}
        </Loaded>
      </div>
    </>
  );
}
