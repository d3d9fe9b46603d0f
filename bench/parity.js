/** Parity with ISA-L beside the portable code, in memory. Run it alone with `node bench/parity.js`. */
import { randomBytes } from 'node:crypto';
import { fileURLToPath } from 'node:url';
import { computeParity, isalCode, portableCode, recoverData } from '../dist/layouts/striping/parity.js';

const MiB = 2 ** 20;

/** Each case does one stripe's work with the given code, and gives what it worked out. */
function casesFor(dataWidth, unit) {
  const data = Array.from({ length: dataWidth }, () => randomBytes(unit));
  const [p, q, first, second] = Array.from({ length: 4 }, () => Buffer.alloc(unit));
  computeParity(portableCode, data, [p, q]);
  const encode = (outputs) => (code) => {
    computeParity(code, data, outputs);
    return outputs;
  };
  const rebuild = (slots, outputs) => (code) => {
    const survivors = slots.map((bytes, slot) => (slot < outputs.length ? undefined : bytes));
    for (const [slot, into] of outputs.entries()) recoverData(code, dataWidth, survivors, slot, into);
    return outputs;
  };
  return {
    'RAID-5, write': encode([first]),
    'RAID-5, one unit lost': rebuild([...data, p], [first]),
    'P+Q, write': encode([first, second]),
    'P+Q, two units lost': rebuild([...data, p, q], [first, second]),
  };
}

function medianRate(work, bytes, runMs) {
  const rates = Array.from({ length: 3 }, () => {
    const start = performance.now();
    let rounds = 0;
    for (; performance.now() - start < runMs; rounds++) work();
    return (1000 * rounds * bytes) / MiB / (performance.now() - start);
  });
  return Math.round(rates.sort((a, b) => a - b)[1]);
}

/** One row a case, in MiB of file data a second. `isal` is undefined where the library is not installed. */
export function measureParity({ dataWidth = 4, unit = 64 * 1024, runMs = 150 } = {}) {
  const isal = isalCode();
  return Object.entries(casesFor(dataWidth, unit)).map(([name, work]) => {
    if (isal && !Buffer.concat(work(isal)).equals(Buffer.concat(work(portableCode)))) {
      throw new Error(`ISA-L and the portable code disagree on "${name}"`);
    }
    const rateOf = (code) => medianRate(() => work(code), dataWidth * unit, runMs);
    return { name, isal: isal && rateOf(isal), portable: rateOf(portableCode) };
  });
}

if (process.argv[1] === fileURLToPath(import.meta.url)) console.table(measureParity());
