import { Download } from 'lucide-preact';
import type { VNode } from 'preact';
import { toast } from '../ui/toasts.js';
import { urlOf } from './dav.js';
import { explainDelay } from './waking.js';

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
    const next = notice?.level === 'warning' ? ' The download then begins by itself.' : '';
    if (notice) toast(notice.level, notice.message + next);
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
