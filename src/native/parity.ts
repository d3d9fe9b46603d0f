import { nativeHelper } from './helper.js';

/** The functions of native-helpers/parity.c. */
export interface ParityHelper {
  loadIsal(): boolean;
  /** Sets each output to the sum of the sources, each times its coefficient: one row of coefficients an output. */
  isalCombine(coefficients: Buffer, sources: readonly Buffer[], outputs: readonly Buffer[]): void;
}

/** Undefined where the helper or libisal is missing. */
export function parityHelper(): ParityHelper | undefined {
  const helper = nativeHelper<ParityHelper>();
  return helper?.loadIsal() ? helper : undefined;
}
