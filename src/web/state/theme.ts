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

/** Choosing the system's own theme goes back to following it. */
export function switchTheme(): void {
  const chosen = isDark.value ? 'light' : 'dark';
  withStorage((storage) =>
    isDark.value === system.matches ? storage.setItem(KEY, chosen) : storage.removeItem(KEY),
  );
  apply(chosen);
}

system.addEventListener('change', () => apply());
apply();
