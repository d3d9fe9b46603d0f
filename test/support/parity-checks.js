import assert from 'node:assert/strict';
import { computeParity, recoverData } from '../../dist/layouts/striping/parity.js';
import { syndromesOf } from '../../dist/sandbox/objects/syndromes.js';
import { seeded } from './random.js';

/** Holds a parity code to the sandbox's byte-at-a-time one, at odd lengths and alignments, and with any two slots lost. */
export function checkParityCode(t, code) {
  const random = seeded('parity');
  const unaligned = (length) =>
    random
      .bytes(length + 64)
      .subarray(random.below(64))
      .subarray(0, length);
  for (const dataWidth of [1, 2, 3, 6, 9, 17, 255]) {
    for (const length of [1, 3, 15, 16, 31, 33, 64, 127, 1000, 4099]) {
      const data = Array.from({ length: dataWidth }, () => unaligned(length));
      const parity = [unaligned(length), unaligned(length)];
      computeParity(code, data, parity);
      assert.deepEqual(parity, syndromesOf(data, length), `P and Q of ${dataWidth} units of ${length} bytes`);
      for (let other = 0; other < dataWidth + 2; other += dataWidth > 20 ? 16 : 1) {
        const wanted = random.below(dataWidth);
        const slots = [...data, ...parity].with(wanted, undefined).with(other, undefined);
        const into = unaligned(length);
        recoverData(code, dataWidth, slots, wanted, into);
        assert.deepEqual(into, data[wanted], `unit ${wanted} of ${dataWidth}, with ${other} lost too`);
      }
    }
    t.pass(`${dataWidth} data units`);
  }
}
