/** A cluster for the model test, with striped directories and the faults that only they can meet. */
import { restripe } from './cluster.js';

const OTHERS = ['meta0', 'meta1', 'meta2'];
const CHANGES = ['open', 'create', 'remove', 'rename', 'link', 'setAttr', 'lock', 'unlock', 'readStripe'];

const extraFaults = {
  restriping: {
    weight: 6,
    strike: ({ sandbox, random }) => restripe(sandbox, random, `worker${random.below(4)}/${random.pick(['a', 'b'])}`),
  },
  'objects move': { strike: ({ sandbox }) => sandbox.moveObjects() },
  'silent revocation': { strike: ({ sandbox }) => sandbox.dropMetadataLayouts() },
  'reset before the reply of another metadata server': {
    weight: 2,
    strike: ({ sandbox, random }) =>
      sandbox.inject(random.pick(OTHERS), { operation: random.pick(CHANGES), reply: 'reset' }),
  },
  // It has no `endsSessions`: a change that is under way must still succeed, and only once.
  'metadata server restart': { weight: 2, strike: ({ sandbox, random }) => sandbox.restart(random.pick(OTHERS)) },
};

export const METASTRIPE_CLUSTER = {
  path: 'files',
  config: { layouts: [{ kind: 'files', stripeUnit: 65536 }, { kind: 'metastripe' }] },
  extraFaults,
};
