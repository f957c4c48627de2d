/** The light or dark theme. It follows the system, unless the user's choice is stored in the browser. */
import { Observable } from './observable.js';

const KEY = 'lanstore-theme';
const system = matchMedia('(prefers-color-scheme: dark)');

/** A browser may refuse storage. The choice then lasts as long as the page. */
function withStorage<T>(use: (storage: Storage) => T): T | undefined {
  try {
    return use(localStorage);
  } catch {
    return undefined;
  }
}

export const isDark = new Observable(false);

function apply(chosen = withStorage((storage) => storage.getItem(KEY))): void {
  const dark = chosen ? chosen === 'dark' : system.matches;
  document.documentElement.dataset.theme = dark ? 'dark' : 'light';
  isDark.set(dark);
}

/** Switches to the other theme. If that is the system's, the page goes back to following the system. */
export function switchTheme(): void {
  const chosen = isDark.value ? 'light' : 'dark';
  withStorage((storage) =>
    isDark.value === system.matches ? storage.setItem(KEY, chosen) : storage.removeItem(KEY),
  );
  apply(chosen);
}

system.addEventListener('change', () => apply());
apply();
