/** The current page, which follows the URL's fragment: `#/PAGE` or `#/PAGE/PATH`. */
import { encodePath } from '../../base/paths.js';
import { Observable } from './observable.js';

interface PageRoute {
  page: string;
  path: string;
}

function current(): PageRoute {
  const [, page = '', ...names] = location.hash.split('/');
  try {
    return { page, path: `/${names.filter(Boolean).map(decodeURIComponent).join('/')}` };
  } catch {
    return { page, path: '/' };
  }
}

export const route = new Observable(current());
addEventListener('hashchange', () => route.set(current()));

export function folderLink(path: string): string {
  return `#/files${encodePath(path)}`;
}

export function availabilityLink(path: string): string {
  return `#/availability${encodePath(path)}`;
}
