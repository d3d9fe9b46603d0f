import { rounded } from './report.js';

const ROW = 30;
const LABELS = 560;
const TARGET_AT = 200;
const LONGEST = 2 * TARGET_AT;

const escaped = (text) => text.replaceAll('&', '&amp;').replaceAll('<', '&lt;');

/** One bar for each ratio that has a lower bound, scaled so that all the targets fall on one line. */
export function drawChart(rows) {
  const drawn = rows.filter(({ ratio, target }) => ratio !== undefined && target?.atLeast !== undefined);
  const bars = drawn.map(({ work, baseline, figure, target, isMet }, index) => {
    const y = ROW * (index + 1);
    const width = Math.round(Math.min(LONGEST, (TARGET_AT * figure) / target.atLeast));
    return [
      `<text x="${LABELS - 10}" y="${y + 15}" text-anchor="end">${escaped(`${work} ÷ ${baseline}`)}</text>`,
      `<rect x="${LABELS}" y="${y}" width="${width}" height="20" fill="${isMet ? '#2a7ab0' : '#d9822b'}"/>`,
      `<text x="${LABELS + Math.max(width, TARGET_AT) + 6}" y="${y + 15}">${rounded(figure)} (target ${target.atLeast})</text>`,
    ].join('');
  });
  const [width, height, line] = [LABELS + LONGEST + 130, ROW * (drawn.length + 1) + 10, LABELS + TARGET_AT];
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${width} ${height}" font-family="sans-serif" font-size="13">`,
    `<rect width="${width}" height="${height}" fill="white"/>`,
    ...bars,
    `<text x="${line}" y="16" text-anchor="middle">target</text>`,
    `<line x1="${line}" y1="22" x2="${line}" y2="${height - 10}" stroke="black" stroke-dasharray="4 3"/>`,
    '</svg>\n',
  ].join('\n');
}
