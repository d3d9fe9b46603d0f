import t from 'tap';
import { checkModel } from '../support/model.js';
import { METASTRIPE_CLUSTER } from './model-cluster.js';

t.test('the model holds while directories are restriped and servers fail', (t) =>
  checkModel(t, { ...METASTRIPE_CLUSTER, stepsPerFault: 15 }),
);
