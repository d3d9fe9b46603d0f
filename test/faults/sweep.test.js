/** A seeded sample of the sweep. `npm run soak` runs all of it. */
import t from 'tap';
import { SWEPT, sweep } from '../support/sweep.js';

/** For each scene of each layout. */
const SAMPLE = 8;

t.test('one FBIG for a commit costs no bytes, though the MDS cannot stand in', async (t) => {
  const only = /^overwrite: layoutCommit 1 at mds, FBIG/;
  t.same(await sweep('scsi, no data at the MDS', { seed: 'sample', only }), { cases: 1, struck: 1, failures: [] });
});

for (const name of Object.keys(SWEPT)) {
  t.test(name, async (t) => {
    // With nothing to fall back to, a unit that cannot be opened again after a restart is waited for: 10 s a case.
    const only = name === 'scsi, no data at the MDS' ? /^overwrite/ : undefined;
    const { cases, struck, failures } = await sweep(name, { seed: 'sample', sample: SAMPLE, only });
    t.same(failures, []);
    t.ok(cases >= SAMPLE && struck > cases / 2, `${struck} of ${cases} faults struck`);
  });
}
