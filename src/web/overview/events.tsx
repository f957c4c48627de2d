import type { VNode } from 'preact';
import { formatRecent } from '../format.js';
import { useQuery } from '../state/query.js';
import { Card, Empty, LevelIcon, Loaded } from '../ui/display.js';

export function Events(): VNode {
  return (
    <Card title="Events">
      <Loaded query={useQuery('events', {}, 3000)}>
        {(events) =>
          events.length === 0 ? (
            <Empty>Nothing has happened yet.</Empty>
          ) : (
            <ul class="rows events" tabIndex={0} aria-label="The latest events">
              {events.map(({ atMs, level, message }, at) => (
                <li key={at}>
                  <LevelIcon level={level} />
                  <span>{message}</span>
                  <time class="muted">{formatRecent(atMs)}</time>
                </li>
              ))}
            </ul>
          )
        }
      </Loaded>
    </Card>
  );
}
