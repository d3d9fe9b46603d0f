/** Readers for the values of options. */
import { isIP } from 'node:net';
import { resolve } from 'node:path';
import { GiB, KiB, MiB } from '../../support/range.js';
import { didYouMean } from '../suggest.js';

/** Thrown while an option is read. The parser adds which option. */
export class BadOption extends Error {
  constructor(
    problem: string,
    readonly remedy: string,
  ) {
    super(problem);
  }
}

export type Reader<T> = (text: string) => T;

export const badValue = (remedy: string): BadOption => new BadOption('has a bad value', remedy);

export const text: Reader<string> = (value) => value;

/** Absolute, because the daemon leaves the working directory. */
export const path: Reader<string> = (value) => resolve(value);

export const address: Reader<string> = (value) => {
  const bare = value.replace(/^\[(.*)\]$/, '$1');
  if (isIP(bare) === 0) throw badValue('Give an IPv4 or IPv6 address.');
  return bare;
};

export const integer =
  (least: number, most: number, what: string = 'a whole number'): Reader<number> =>
  (value) => {
    if (/^\d+$/.test(value) && Number(value) >= least && Number(value) <= most) return Number(value);
    throw badValue(`Give ${what} from ${least} to ${most}.`);
  };

const UNIT_MS = { 'tenths of a second': 100, seconds: 1000, minutes: 60_000 };

/** Gives milliseconds. */
export const duration =
  (unit: keyof typeof UNIT_MS, least: number, most: number): Reader<number> =>
  (value) =>
    integer(least, most, `a whole number of ${unit}`)(value) * UNIT_MS[unit];

const MULTIPLES: Readonly<Record<string, number>> = { k: KiB, m: MiB, g: GiB };

export const bytes: Reader<number> = (value) => {
  const [, digits, suffix = ''] = /^(\d+)(?:([kmg])(?:i?b)?)?$/.exec(value.toLowerCase()) ?? [];
  const count = Number(digits) * (MULTIPLES[suffix] ?? 1);
  if (!Number.isSafeInteger(count)) throw badValue('Give a number of bytes, such as 65536, 64k or 1M.');
  return count;
};

export const oneOf =
  <const Choice extends string>(...choices: readonly Choice[]): Reader<Choice> =>
  (value) => {
    const choice = choices.find((candidate) => candidate === value);
    if (choice === undefined) throw badValue(`${didYouMean(value, choices)}Choose from ${choices.join(', ')}.`);
    return choice;
  };
