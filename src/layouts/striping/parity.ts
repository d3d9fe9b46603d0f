/**
 * P and Q. A stripe's slots are its data units in file order, then P, then Q. P is the XOR of the data, and Q the sum
 * of each data unit times 2 to the power of its slot.
 */
import { parityHelper } from '../../native/parity.js';
import { divide, power, sumOfProducts } from './galois.js';

export interface ParityCode {
  readonly name: 'ISA-L' | 'portable';
  /** Sets each output to the sum of the sources, each times its coefficient in that output's row. */
  combine(rows: readonly (readonly number[])[], sources: readonly Buffer[], outputs: readonly Buffer[]): void;
}

export const portableCode: ParityCode = {
  name: 'portable',
  combine(rows, sources, outputs) {
    for (const [index, row] of rows.entries()) sumOfProducts(row, sources, outputs[index] as Buffer);
  },
};

/** Undefined where ISA-L is not installed. */
export function isalCode(): ParityCode | undefined {
  const helper = parityHelper();
  if (helper === undefined) return undefined;
  return {
    name: 'ISA-L',
    combine: (rows, sources, outputs) => helper.isalCombine(Buffer.from(rows.flat()), sources, outputs),
  };
}

export const fastestCode = (): ParityCode => isalCode() ?? portableCode;

/** Fills `parity`, which is P alone or P and Q. */
export function computeParity(code: ParityCode, data: readonly Buffer[], parity: readonly Buffer[]): void {
  const rows = parity.map((_, row) => data.map((_, slot) => power(row * slot)));
  code.combine(rows, data, parity);
}

/** What each surviving slot is multiplied by, so that their sum is the data of slot `wanted`. */
function recoveryWeights(dataWidth: number, wanted: number, lost: readonly number[]): (slot: number) => number {
  const [p, q] = [dataWidth, dataWidth + 1];
  const otherLostData = lost.find((slot) => slot < dataWidth && slot !== wanted);
  if (otherLostData === undefined && !lost.includes(p)) return (slot) => (slot === q ? 0 : 1);
  // Adding this multiple of P's equation to Q's cancels the other unknown.
  const timesP = otherLostData === undefined ? 0 : power(otherLostData);
  const weightInSum = (slot: number): number => (slot === p ? timesP : slot === q ? 1 : timesP ^ power(slot));
  return (slot) => divide(weightInSum(slot), weightInSum(wanted));
}

/**
 * Rebuilds the data of slot `wanted`. `slots` holds every slot of the stripe, undefined where it is lost or unread:
 * at most as many as there are parity slots.
 */
export function recoverData(
  code: ParityCode,
  dataWidth: number,
  slots: readonly (Buffer | undefined)[],
  wanted: number,
  into: Buffer,
): void {
  const lost = slots.flatMap((bytes, slot) => (bytes === undefined ? [slot] : []));
  const weightOf = recoveryWeights(dataWidth, wanted, lost);
  const row = slots.flatMap((bytes, slot) => (bytes === undefined ? [] : [weightOf(slot)]));
  const survivors = slots.filter((bytes) => bytes !== undefined);
  code.combine([row], survivors, [into]);
}
