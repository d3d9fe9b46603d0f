/** Draws where a file's bytes live. */
import type { FileLayout, FileRange } from '../mount/inspection.js';
import { firstIndex } from '../support/range.js';
import { counted, formatBytes, table } from './format.js';

const WIDTH = 64;
const MAX_ROWS = 40;
const LETTERS = 'ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz';
const NO_DATA = '.';
const INTERWOVEN = '=';

type Letters = ReadonlyMap<string, string>;

export function renderLayout(name: string, { size, layout, reason, ranges, directory }: FileLayout): string[] {
  if (directory !== undefined) return renderDirectory(name, directory, reason);
  const title = `${name}: ${formatBytes(size)}`;
  if (layout === 'mds') return [`${title}, with no layout`, `Its I/O goes through the MDS, because ${reason}.`];
  const devices = new Set(
    ranges.flatMap(({ mirrors }) => mirrors.flatMap(({ stripes }) => stripes.map((s) => s.device))),
  );
  const letters = new Map([...devices].map((device, index) => [device, LETTERS[index] ?? '#']));
  const legend = [...letters].map(([device, letter]) => [letter, device]);
  if (ranges.some(({ mirrors }) => mirrors.length === 0)) legend.push([NO_DATA, 'no data: reads as zeros']);
  if (ranges.some(isInterwoven)) legend.push([INTERWOVEN, 'spread over all of its devices']);
  return [
    `${title}, ${layout} layout, ${counted(ranges.length, 'range')}`,
    '',
    ...(size > 0 ? [...drawMap(size, ranges, letters), ''] : []),
    ...listRanges(ranges, letters),
    '',
    ...table('ll', legend),
  ];
}

function renderDirectory(
  name: string,
  { hash, stripes }: NonNullable<FileLayout['directory']>,
  reason: string,
): string[] {
  if (stripes.length === 0) return [`${name}: a directory that is not striped, because ${reason}.`];
  const rows = stripes.map((address, stripe) => [String(stripe), address || 'no usable address']);
  return [
    `${name}: a directory in ${counted(stripes.length, 'stripe')}, with names placed by ${hash}`,
    '',
    ...table('rl', [['STRIPE', 'METADATA SERVER'], ...rows]),
  ];
}

/** A row for each mirror. A striped file is drawn a stripe unit to a cell, since a coarser scale would hide its pattern. */
function drawMap(size: number, ranges: readonly FileRange[], letters: Letters): string[] {
  const unit = ranges.find(isPlainlyStriped)?.stripeUnit;
  const cellBytes = unit ?? Math.ceil(size / WIDTH);
  const cells = Math.min(WIDTH, Math.ceil(size / cellBytes));
  const copies = ranges.reduce((most, { mirrors }) => Math.max(most, mirrors.length), 1);
  const rows = Array.from({ length: copies }, (_, mirror) => {
    const marks = Array.from({ length: cells }, (_, cell) => markAt(cell * cellBytes, mirror, ranges, letters));
    return [copies > 1 ? `mirror ${mirror + 1}` : 'file', `|${marks.join('')}${cells * cellBytes < size ? '>' : '|'}`];
  });
  return table('ll', [...rows, ['', `one letter is ${formatBytes(cellBytes)}`]]);
}

/** Units go to the stripes in turn. With parity or groups they do not, and the map says only that there is data. */
const isPlainlyStriped = ({ kind, stripeUnit, mirrors }: FileRange): boolean =>
  Boolean(stripeUnit) && (mirrors[0]?.stripes.length ?? 0) > 1 && kind.endsWith(' stripes');

const isInterwoven = (range: FileRange): boolean =>
  (range.mirrors[0]?.stripes.length ?? 0) > 1 && !isPlainlyStriped(range);

function markAt(offset: number, mirror: number, ranges: readonly FileRange[], letters: Letters): string {
  const range = ranges[firstIndex(ranges, (candidate) => candidate.offset + candidate.length > offset)];
  if (range === undefined || range.offset > offset) return ' ';
  const stripes = range.mirrors[mirror]?.stripes ?? [];
  if (isInterwoven(range)) return INTERWOVEN;
  const stripe = stripes[stripes.length > 1 ? Math.floor(offset / (range.stripeUnit ?? 1)) % stripes.length : 0];
  return letters.get(stripe?.device ?? '') ?? NO_DATA;
}

function listRanges(ranges: readonly FileRange[], letters: Letters): string[] {
  const where = ({ mirrors }: FileRange): string =>
    mirrors
      .map(({ stripes }) =>
        stripes
          .map(({ device, offset }) => `${letters.get(device)}${offset === undefined ? '' : `@${offset}`}`)
          .join(' '),
      )
      .join(' | ');
  const rows = ranges.slice(0, MAX_ROWS).map((range) => {
    const kind = range.stripeUnit ? `${range.kind}, unit ${formatBytes(range.stripeUnit)}` : range.kind;
    return [String(range.offset), formatBytes(range.length), kind, where(range)];
  });
  const more = ranges.length > MAX_ROWS ? [`and ${ranges.length - MAX_ROWS} more: --json lists them all`] : [];
  return [...table('rrll', [['OFFSET', 'LENGTH', 'KIND', 'WHERE'], ...rows]), ...more];
}
