/** The sandbox's parity: a byte at a time, and recovery by trying every value. It shares nothing with the client's. */

const timesTwo = (byte: number): number => (byte < 0x80 ? byte * 2 : (byte * 2) ^ 0x11d);

/** P and Q of data units of one length. Those that are undefined count as zeros. */
export function syndromesOf(data: readonly (Buffer | undefined)[], length: number): [Buffer, Buffer] {
  const p = Buffer.alloc(length);
  const q = Buffer.alloc(length);
  for (const unit of data.map((bytes) => bytes ?? Buffer.alloc(length)).reverse()) {
    for (let at = 0; at < length; at++) {
      p[at] = (p[at] as number) ^ (unit[at] as number);
      q[at] = timesTwo(q[at] as number) ^ (unit[at] as number);
    }
  }
  return [p, q];
}

/** Every combination of values that the lost units could have, as the columns of one made-up stripe. */
function allGuesses(dataUnits: number, lost: readonly number[]): (Buffer | undefined)[] {
  return Array.from({ length: dataUnits }, (_, unit) => {
    if (!lost.includes(unit)) return undefined;
    const shift = 8 * lost.indexOf(unit);
    return Buffer.from(Array.from({ length: 256 ** lost.length }, (_, guess) => (guess >> shift) & 255));
  });
}

/** At each byte, the bytes of the chosen syndromes as one number. */
function signatures(syndromes: readonly Buffer[], chosen: readonly number[], length: number): Uint16Array {
  const values = new Uint16Array(length);
  for (const [place, index] of chosen.entries()) {
    const bytes = syndromes[index] as Buffer;
    for (let at = 0; at < length; at++) values[at] = (values[at] as number) | ((bytes[at] as number) << (8 * place));
  }
  return values;
}

const guessTables = new Map<string, Uint16Array>();

/** For each signature, the values of the lost units that give it. */
function guessTable(dataUnits: number, lost: readonly number[], chosen: readonly number[]): Uint16Array {
  const name = `${lost}/${chosen}`;
  let table = guessTables.get(name);
  if (table === undefined) {
    const count = 256 ** lost.length;
    table = new Uint16Array(count);
    const given = signatures(syndromesOf(allGuesses(dataUnits, lost), count), chosen, count);
    for (const [guess, signature] of given.entries()) table[signature] = guess;
    guessTables.set(name, table);
  }
  return table;
}

/** The data of a stripe, given its data and parity with gaps. Undefined if too much is lost. */
export function solve(
  data: readonly (Buffer | undefined)[],
  parity: readonly (Buffer | undefined)[],
  length: number,
): Buffer[] | undefined {
  const lost = [...data.keys()].filter((unit) => data[unit] === undefined);
  if (lost.length === 0) return data as Buffer[];
  const chosen = [...parity.keys()].filter((index) => parity[index] !== undefined).slice(0, lost.length);
  if (chosen.length < lost.length) return undefined;
  const table = guessTable(data.length, lost, chosen);
  const stored = signatures(parity as Buffer[], chosen, length);
  const ofTheRest = signatures(syndromesOf(data, length), chosen, length);
  const guesses = stored.map((signature, at) => table[signature ^ (ofTheRest[at] as number)] as number);
  return data.map((bytes, unit) => bytes ?? Buffer.from(guesses.map((guess) => guess >> (8 * lost.indexOf(unit)))));
}
