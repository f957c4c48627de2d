import { Download } from 'lucide-preact';
import type { VNode } from 'preact';
import { toast } from '../ui/toasts.js';
import { urlOf } from './dav.js';
import { explainDelay, NoticeText, untilWoken } from './waking.js';

const THEN_BEGINS = 'The download then begins by itself.';

interface DownloadLinkProps {
  path: string;
  version?: number;
  /** Shows only the icon, and gives screen readers this label. */
  label?: string;
  class?: string;
}

export function DownloadLink({
  path,
  version,
  label,
  class: classes = '',
}: DownloadLinkProps): VNode {
  // With `wait`, the gateway never answers with the page about waking, which the browser would save as the file.
  const href = `${urlOf(path, version)}${version === undefined ? '?' : '&'}download&wait`;
  const explain = async (): Promise<void> => {
    const notice = await explainDelay(path, version);
    if (!notice) return;
    const onWoken = (sent: string): void => {
      dismiss();
      void downloadOnceWoken(sent);
    };
    const dismiss = toast(
      notice.level,
      notice.level === 'warning' ? (
        `${notice.message} ${THEN_BEGINS}`
      ) : (
        <NoticeText notice={notice} onWoken={onWoken} />
      ),
    );
  };
  const downloadOnceWoken = async (sent: string): Promise<void> => {
    const dismiss = toast('warning', `${sent} ${THEN_BEGINS}`);
    const isReadable = await untilWoken(path, version);
    dismiss();
    if (isReadable) Object.assign(document.createElement('a'), { href, download: '' }).click();
    else await explain();
  };
  return (
    <a
      class={`button ${classes}`}
      href={href}
      download
      onClick={() => void explain()}
      aria-label={label}
      title={label && 'Download'}
    >
      <Download />
      {!label && 'Download'}
    </a>
  );
}
