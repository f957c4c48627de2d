import type { VNode } from 'preact';
import { SETTING_HELP, type SettingHelp } from '../base/values/setting-help.js';
import { checkSetting, isSettingKey } from '../base/values/setting-values.js';
import { callApi } from './api.js';
import { useQuery } from './state/query.js';
import { Field, openForm, type FieldReader, perform } from './ui/forms.js';
import { Loaded, Notice, PageHead } from './ui/display.js';
import { Table } from './ui/table.js';
import { toast } from './ui/toasts.js';

/** A setting that only a later release knows is shown without a description. */
function helpOf(key: string): Partial<SettingHelp> {
  return isSettingKey(key) ? SETTING_HELP[key] : {};
}

function openSetting(key: string, value: string): void {
  const { meaning, hint, caution } = helpOf(key);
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
                      <small>{helpOf(key).meaning}</small>
                    </>
                  ),
                },
                { title: 'Value', kind: 'setting', cell: ([, value]) => <code>{value}</code> },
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
