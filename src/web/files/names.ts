/** Checks the names and paths that people type into New folder and Rename. */
import { childPath, isBlank } from '../../base/paths.js';
import { parentOf } from '../format.js';

/** Returns the name without the spaces around it, which nobody would see. */
function checkName(typed: string): string {
  const name = typed.trim();
  if (isBlank(name)) throw new Error('A name cannot be only spaces.');
  if (name === '.' || name === '..') throw new Error(`"${name}" cannot be a name.`);
  return name;
}

export function newFolderPath(parent: string, typed: string): string {
  if (typed.includes('/'))
    throw new Error(
      'A name cannot contain "/". To make a folder elsewhere, open that place first.',
    );
  return childPath(parent, checkName(typed));
}

/** `typed` is a name or a path. If it ends in a slash, the item moves into that folder and keeps its name. */
export function renamedPath(item: { path: string; name: string }, typed: string): string {
  if (typed === item.name) return item.path;
  const text = typed.trim();
  if (/(^|\/)\s*\.\.?\s*(\/|$)/.test(text))
    throw new Error('To move it, give the whole path, such as /home/ann/report.pdf.');
  const to = text.startsWith('/') ? text : childPath(parentOf(item.path), text);
  if (text.endsWith('/')) return to + item.name;
  return childPath(parentOf(to), checkName(to.slice(to.lastIndexOf('/') + 1)));
}
