/** What each setting means and how it is written, for `config set --help` and the dashboard. */
import type { SettingKey } from './setting-values.js';

export interface SettingHelp {
  meaning: string;
  /** How to write a value. */
  hint: string;
  /** What the user should know before a change. */
  caution?: string;
}

const MAY_RECODE =
  'If that calls for another code, all stored data is coded again in the background.';
const CANNOT_BE_UNDONE =
  'Lowering it deletes what is beyond the new limit, for every user. That cannot be undone.';

export const SETTING_HELP: Record<SettingKey, SettingHelp> = {
  'availability.hours': {
    meaning: 'The open hours, in which availability.target is to be met.',
    hint: 'Such as mon-fri 08:00-18:00, or always, or auto to learn them.',
  },
  'availability.target': {
    meaning: 'The share of the files that is to be readable in the open hours.',
    hint: 'Such as 99.9%, from 50% to 99.9999%.',
    caution: MAY_RECODE,
  },
  code: {
    meaning: 'Data and parity shards. With K+M, any M machines can fail.',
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
  'overhead.max': {
    meaning:
      'The most disk that the code auto may take for availability.target, as a multiple of the size of the files.',
    hint: 'Such as 1.5 or 2, up to 8.',
    caution: MAY_RECODE,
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
    meaning: 'The time zone of the open hours, and of the days and hours in grants.',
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
