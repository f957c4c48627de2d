/** The dashboard's shell: the navigation, and the page that the URL's fragment selects. */
import {
  CalendarClock,
  Folder,
  Gauge,
  Link,
  LogOut,
  type LucideIcon,
  Moon,
  Settings,
  Sun,
  Trash2,
  Users,
} from 'lucide-preact';
import type { VNode } from 'preact';
import { useEffect, useRef } from 'preact/hooks';
import type { Me } from './api.js';
import { AvailabilityPage } from './availability/availability.js';
import { useObservable } from './state/observable.js';
import { Browser } from './files/browser.js';
import { Links } from './files/links.js';
import { Trash } from './files/trash.js';
import { UploadPanel } from './files/upload-panel.js';
import { Overview } from './overview/overview.js';
import { latestStatus, verdictOf, VerdictLine } from './overview/verdict.js';
import { People } from './people/people.js';
import { useQuery } from './state/query.js';
import { folderLink, route } from './state/route.js';
import { SettingsPage } from './settings.js';
import { isDark, switchTheme } from './state/theme.js';
import { Dialogs } from './ui/dialog.js';

const FAST_POLL_MS = 2000;
const SLOW_POLL_MS = 10_000;

const PAGES: { page: string; title: string; Icon: LucideIcon; isForAdmins?: true }[] = [
  { page: 'overview', title: 'Overview', Icon: Gauge },
  { page: 'availability', title: 'Availability', Icon: CalendarClock },
  { page: 'files', title: 'Files', Icon: Folder },
  { page: 'links', title: 'Links', Icon: Link },
  { page: 'trash', title: 'Trash', Icon: Trash2 },
  { page: 'people', title: 'People', Icon: Users, isForAdmins: true },
  { page: 'settings', title: 'Settings', Icon: Settings, isForAdmins: true },
];

export function App(): VNode {
  const { data: me } = useQuery('me', {}, SLOW_POLL_MS);
  const isAdmin = me?.roles.includes('admin') ?? false;
  const pages = PAGES.filter(({ isForAdmins }) => isAdmin || !isForAdmins);
  const requested = useObservable(route);
  const current = pages.find(({ page }) => page === requested.page);
  const page = current?.page ?? 'overview';
  // Only the overview polls fast, so that a room full of students on other pages costs the cluster little.
  const status = useQuery('status', {}, page === 'overview' ? FAST_POLL_MS : SLOW_POLL_MS);
  const main = useRef<HTMLElement>(null);
  const { level, headline } = verdictOf(status);

  useEffect(() => latestStatus.set(status), [status]);
  useEffect(() => {
    document.title = `${level === 'safe' ? (current?.title ?? 'Overview') : headline} · LanStore`;
  }, [level, headline, current]);
  useEffect(() => {
    if (me && !isAdmin && requested.page === '') location.replace(folderLink(`/home/${me.name}`));
  }, [me, requested]);
  useEffect(() => {
    // If the focused link has gone with the previous page, the focus moves to the new content.
    if (requested.page !== '' && document.activeElement === document.body)
      main.current?.focus({ preventScroll: true });
    scrollTo(0, 0);
  }, [requested]);

  const mayManage = isAdmin && !me?.readOnly;
  return (
    <div class="shell">
      <button class="skip" onClick={() => main.current?.focus()}>
        Skip to the content
      </button>
      <header class="side">
        <p class="brand">LanStore</p>
        <nav aria-label="Pages">
          {pages.map(({ page: one, title, Icon }) => (
            <a key={one} href={`#/${one}`} aria-current={one === page ? 'page' : undefined}>
              <Icon />
              {title}
            </a>
          ))}
        </nav>
        <Account me={me} />
      </header>
      <main ref={main} tabIndex={-1}>
        {page === 'overview' ? (
          <Overview query={status} mayManage={mayManage} />
        ) : (
          <VerdictLine query={status} />
        )}
        {page === 'availability' && (
          <AvailabilityPage
            key={requested.path}
            path={requested.path}
            status={status.problem === undefined ? status.data : undefined}
            mayManage={mayManage}
          />
        )}
        {me && page === 'files' && <Browser key={requested.path} path={requested.path} me={me} />}
        {me && page === 'links' && <Links mayRevoke={!me.readOnly} />}
        {page === 'trash' && <Trash />}
        {me && page === 'people' && <People me={me} />}
        {page === 'settings' && <SettingsPage mayManage={mayManage} />}
        <UploadPanel />
        <Dialogs />
      </main>
    </div>
  );
}

function Account({ me }: { me: Me | undefined }): VNode {
  const dark = useObservable(isDark);
  const label = `Switch to the ${dark ? 'light' : 'dark'} theme`;
  return (
    <form class="account" method="post" action="/logout">
      <span>
        <strong>{me?.name}</strong>
        {me?.readOnly && <small>read-only</small>}
      </span>
      <button type="button" class="icon" aria-label={label} title={label} onClick={switchTheme}>
        {dark ? <Sun /> : <Moon />}
      </button>
      <button class="icon" aria-label="Sign out" title="Sign out">
        <LogOut />
      </button>
    </form>
  );
}
