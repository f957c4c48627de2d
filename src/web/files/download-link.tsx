import { Download } from 'lucide-preact';
import type { VNode } from 'preact';
import { urlOf } from './dav.js';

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
  const href = `${urlOf(path, version)}${version === undefined ? '?' : '&'}download`;
  return (
    <a
      class={`button ${classes}`}
      href={href}
      download
      aria-label={label}
      title={label && 'Download'}
    >
      <Download />
      {!label && 'Download'}
    </a>
  );
}
