import type { VNode } from 'preact';
import { checkSetting, isSettingKey } from '../base/values/setting-values.js';
import { callApi } from './api.js';
import { useQuery } from './state/query.js';
import { Field, openForm, type FieldReader, perform } from './ui/forms.js';
import { Loaded, Notice, PageHead } from './ui/display.js';
import { Table } from './ui/table.js';
import { toast } from './ui/toasts.js';

const CANNOT_BE_UNDONE =
  'Lowering it deletes what is beyond the new limit, for every user. That cannot be undone.';

/** A setting that is missing here, because the nodes run a later release, is shown without a description. */
const DESCRIPTIONS: Record<
  string,
  { meaning: string; hint: string; caution?: string } | undefined
> = {
  code: {
    meaning: 'Data and parity shards. Any M machines can fail.',
    hint: 'auto, or K+M such as 7+3.',
    caution:
      'All stored data is coded again in the background. With a lower M it survives fewer failures.',
  },
  codec: {
    meaning: 'What computes the parity of new data.',
    hint: 'auto, ronomon up to 24+6, or cauchy.',
  },
  dedup: {
    meaning: 'Whether equal files of different users are stored once.',
    hint: 'all, or own for no sharing between users.',
  },
  'gc.grace': {
    meaning: 'How long a shard that is no longer needed stays on its disk.',
    hint: 'Such as 1h.',
  },
  'quota.default': {
    meaning: 'The quota of users who have none of their own.',
    hint: 'Such as 50G, or none.',
  },
  'repair.after': {
    meaning: 'The longest that repair waits for an absent machine.',
    hint: 'Such as 12h or 7d.',
  },
  'repair.rate': {
    meaning: 'What repair may read in a second, for every four machines.',
    hint: 'Such as 16 MiB.',
  },
  'scrub.every': { meaning: 'How often each machine checks all its shards.', hint: 'Such as 14d.' },
  'stale.limit': {
    meaning: 'How long users can still read while there is no leader.',
    hint: 'Such as 14d.',
  },
  timezone: {
    meaning: 'The time zone of the days and hours in grants.',
    hint: 'Such as Europe/Berlin.',
  },
  'trash.keep': {
    meaning: 'How long a deleted file can be restored.',
    hint: 'Such as 30d, or forever.',
    caution: CANNOT_BE_UNDONE,
  },
  'upload.route': {
    meaning: 'Whether clients send the parity themselves, or have idle machines add it.',
    hint: 'auto, direct or relay.',
  },
  'upload.timeout': {
    meaning: 'When the upload of a vanished client is given up.',
    hint: 'Such as 6h.',
  },
  'versions.keep': {
    meaning: 'How long a version stays after it has been replaced.',
    hint: 'Such as 90d, 1 year or forever.',
    caution: CANNOT_BE_UNDONE,
  },
  'versions.max': {
    meaning: 'How many versions of a file stay.',
    hint: 'A number, or all.',
    caution: CANNOT_BE_UNDONE,
  },
  'wake.on-read': {
    meaning: 'Whether a read wakes the machines that it lacks, and waits for them.',
    hint: 'on or off.',
  },
};

function openSetting(key: string, value: string): void {
  const { meaning, hint, caution } = DESCRIPTIONS[key] ?? {};
  let warnings: string[] = [];
  const preview = async (typed: FieldReader): Promise<string[]> => {
    if (key === 'code')
      ({ warnings } = (
        await callApi('previewCode', { code: checkSetting(key, typed('value')) })
      ).result);
    return warnings;
  };
  const submit = async (typed: FieldReader): Promise<void> => {
    await perform('setSetting', { key, value: typed('value') });
    toast(warnings.length > 0 ? 'warning' : 'safe', [`${key} is saved.`, ...warnings].join(' '));
  };
  openForm(
    `Change ${key}`,
    { verb: 'Save', preview, submit },
    <>
      <p>{meaning}</p>
      <Field
        label="Value"
        name="value"
        defaultValue={value}
        hint={hint}
        parse={(typed, warn) => isSettingKey(key) && checkSetting(key, typed, warn)}
        required
        hasFocus
      />
      {caution && <Notice level="warning">{caution}</Notice>}
    </>,
  );
}

export function SettingsPage({ mayManage }: { mayManage: boolean }): VNode {
  return (
    <>
      <PageHead title="Settings">They hold for the whole cluster, at once.</PageHead>
      <div class="card">
        <Loaded query={useQuery('settings', {})}>
          {(settings) => (
            <Table
              rows={Object.entries(settings)}
              keyOf={([key]) => key}
              empty="There are none."
              columns={[
                {
                  title: 'Setting',
                  kind: 'main',
                  cell: ([key]) => (
                    <>
                      <strong>{key}</strong>
                      <small>{DESCRIPTIONS[key]?.meaning}</small>
                    </>
                  ),
                },
                { title: 'Value', kind: 'number', cell: ([, value]) => <code>{value}</code> },
              ]}
              actions={([key, value]) =>
                mayManage && (
                  <button aria-label={`Change ${key}`} onClick={() => openSetting(key, value)}>
                    Change
                  </button>
                )
              }
            />
          )}
        </Loaded>
      </div>
    </>
  );
}
