/** GF(2^8) with the polynomial x^8 + x^4 + x^3 + x^2 + 1, in which adding is XOR (rfc5664bis, section 5.4.4). */

/** The generator's powers repeat after this many. */
export const FIELD_ORDER = 255;

const REDUCTION = 0x1d;

/** Doubles each of the four bytes of a word. */
const doubled = (word: number): number => ((word & 0x7f7f7f7f) << 1) ^ Math.imul((word >>> 7) & 0x01010101, REDUCTION);

const POWERS = new Uint8Array(FIELD_ORDER);
const LOGARITHMS = new Uint8Array(FIELD_ORDER + 1);
for (let exponent = 0, value = 1; exponent < FIELD_ORDER; exponent++, value = doubled(value)) {
  POWERS[exponent] = value;
  LOGARITHMS[value] = exponent;
}

/** The generator, 2, to the given power. */
export const power = (exponent: number): number => POWERS[exponent % FIELD_ORDER] as number;

export const divide = (dividend: number, divisor: number): number =>
  dividend === 0 ? 0 : power(FIELD_ORDER + (LOGARITHMS[dividend] as number) - (LOGARITHMS[divisor] as number));

const viewOf = (bytes: Buffer): DataView => new DataView(bytes.buffer, bytes.byteOffset, bytes.length);

/** `sum += term`, or `sum = 2 * sum + term`. A DataView, because the buffers need not be aligned. */
function accumulate(sum: Buffer, term: Buffer | undefined, doublesFirst: boolean): void {
  const sums = viewOf(sum);
  const terms = term && viewOf(term);
  const wordsEnd = sum.length & ~3;
  for (let at = 0; at < wordsEnd; at += 4) {
    const word = sums.getInt32(at, true);
    sums.setInt32(at, (doublesFirst ? doubled(word) : word) ^ (terms ? terms.getInt32(at, true) : 0), true);
  }
  for (let at = wordsEnd; at < sum.length; at++) {
    const byte = sums.getUint8(at);
    sums.setUint8(at, (doublesFirst ? doubled(byte) : byte) ^ (terms ? terms.getUint8(at) : 0));
  }
}

/** Horner's rule over the bits of the coefficients, which needs only doubling and XOR, four bytes at a time. */
export function sumOfProducts(coefficients: readonly number[], sources: readonly Buffer[], sum: Buffer): void {
  let begun = false;
  for (let bit = 0x80; bit > 0; bit >>= 1) {
    const [first, ...rest] = sources.filter((_, index) => ((coefficients[index] as number) & bit) !== 0);
    if (begun) accumulate(sum, first, true);
    else first?.copy(sum);
    begun ||= first !== undefined;
    for (const term of rest) accumulate(sum, term, false);
  }
  if (!begun) sum.fill(0);
}
