/** What the soak runs on: the model test's clusters, and those that would take too long in `npm test`. */
import { METASTRIPE_CLUSTER } from '../metastripe/model-cluster.js';
import { CLUSTERS } from '../support/model.js';

const [mirrored] = CLUSTERS.flexfiles.config.layouts;

/** The longest lease at which the server still gives a recall up after one second. A slow takeover does not outlast it. */
const withLongerLease = ({ config }) => ({ config: { ...config, leaseSeconds: 19 } });

export const SOAKED = {
  ...CLUSTERS,
  'block-reused': withLongerLease(CLUSTERS['block-reused']),
  'scsi-reused': withLongerLease(CLUSTERS['scsi-reused']),
  objects: { ...CLUSTERS.objects, hasParity: true },
  draft02: { ...CLUSTERS.draft02, hasParity: true },
  'flexfiles-v4': { config: { layouts: [{ ...mirrored, versions: ['4.1'] }] } },
  delegated: { config: { ...CLUSTERS.files.config, delegations: true, writeDelegations: true } },
  referred: { config: CLUSTERS.files.config, isReferred: true },
  metastripe: METASTRIPE_CLUSTER,
};
