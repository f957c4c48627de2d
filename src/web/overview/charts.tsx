import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { formatSize } from '../../base/values/units.js';
import type { ApiInput } from '../api.js';
import { useQuery } from '../state/query.js';
import { Card, Empty, Loaded } from '../ui/display.js';
import { Chart, type ChartKind } from './chart.js';

const SPANS = { hour: 'Hour', day: 'Day', month: 'Month' };
const perSecond = (bytes: number): string => `${formatSize(bytes)}/s`;

const KINDS: ChartKind[] = [
  {
    title: 'Capacity',
    format: formatSize,
    lines: [
      { label: 'Used', field: 'usedBytes' },
      { label: 'Total', field: 'capacityBytes' },
    ],
  },
  {
    title: 'Throughput',
    format: perSecond,
    lines: [
      { label: 'Read', field: 'readBytesPerSecond' },
      { label: 'Write', field: 'writeBytesPerSecond' },
    ],
  },
  {
    title: 'Repair',
    format: formatSize,
    lines: [{ label: 'To do', field: 'repairBytesLeft' }],
  },
];

export function Charts(): VNode {
  const [span, setSpan] = useState<ApiInput<'history'>['span']>('hour');
  const tools = (
    <div class="segments" role="group" aria-label="Time shown">
      {Object.entries(SPANS).map(([one, label]) => (
        <button key={one} aria-pressed={one === span} onClick={() => setSpan(one as typeof span)}>
          {label}
        </button>
      ))}
    </div>
  );
  return (
    <Card title="History" tools={tools}>
      <Loaded query={useQuery('history', { span })}>
        {(samples) =>
          samples.length < 2 ? (
            <Empty>There are too few samples so far.</Empty>
          ) : (
            <div class="charts">
              {KINDS.map((kind) => (
                <Chart key={kind.title} kind={kind} samples={samples} />
              ))}
            </div>
          )
        }
      </Loaded>
    </Card>
  );
}
