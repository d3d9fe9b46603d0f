import { alternate, ratioRow } from '../measure.js';
import { measureParity } from '../parity.js';

export async function measure({ pairs }) {
  const [runs] = await alternate(pairs, [measureParity], { warmUp: false });
  return runs[0].map(({ name }, index) => {
    const samplesOf = (code) => runs.map((rates) => ({ value: rates[index][code] }));
    return ratioRow(
      { work: `${name} with ISA-L`, baseline: 'portable code' },
      samplesOf('isal'),
      samplesOf('portable'),
    );
  });
}
