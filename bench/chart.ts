import type { Comparison } from './peers.js';

const WIDTH = 720;
const LEFT = 90;
const RIGHT = 70;
const TOP = 44;
const BAR = 13;
const GROUP = 54;
const PEERS = [
  ['ours', 'LanStore', '#2559c7'],
  ['samba', 'Samba', '#8792a2'],
  ['gluster', 'GlusterFS', '#d9a35b'],
] as const;

/** Bars of seconds as SVG. Each group has a scale of its own, since the workloads differ a hundredfold. */
export function chartOf(comparisons: Comparison[]): string {
  const height = TOP + GROUP * comparisons.length;
  const legend = PEERS.map(
    ([, label, colour], at) =>
      `<rect x="${LEFT + 100 * at}" y="14" width="12" height="12" fill="${colour}"/><text x="${LEFT + 100 * at + 17}" y="24">${label}</text>`,
  );
  const groups = comparisons.flatMap((one, row) => {
    const top = TOP + GROUP * row;
    const longest = Math.max(one.ours, one.samba, one.gluster ?? 0);
    const bars = PEERS.flatMap(([peer, , colour], at) => {
      const seconds = one[peer];
      const y = top + at * (BAR + 1);
      if (seconds === undefined) return [];
      const width = Math.round(((WIDTH - LEFT - RIGHT) * seconds) / longest);
      return `<rect x="${LEFT}" y="${y}" width="${width}" height="${BAR}" fill="${colour}"/><text x="${LEFT + width + 5}" y="${y + BAR - 2}">${seconds.toFixed(2)} s</text>`;
    });
    return [`<text x="12" y="${top + BAR + 6}" font-weight="bold">${one.name}</text>`, ...bars];
  });
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${height}" font-family="sans-serif" font-size="12" fill="#18202d">`,
    `<rect width="${WIDTH}" height="${height}" fill="#fff"/>`,
    `<text x="${WIDTH - 12}" y="24" text-anchor="end">Shorter is better. Each group has its own scale.</text>`,
    ...legend,
    ...groups,
    '</svg>\n',
  ].join('\n');
}
