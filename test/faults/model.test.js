import t from 'tap';
import { CLUSTERS, checkModel } from '../support/model.js';

// Much of each run is spent waiting for a silence to end.
t.jobs = 2;

for (const [name, cluster] of Object.entries(CLUSTERS))
  t.test(`random calls among random faults lose nothing, on ${name}`, (t) =>
    checkModel(t, { ...cluster, seed: name, steps: 400, stepsPerFault: 15 }),
  );
