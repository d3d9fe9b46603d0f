/** Requests to the MDS for 500 small files, as the lab's `block` server counts them. */
import { countRequests } from '../../test/support/small-files.js';
import { figureRow } from '../measure.js';

export async function measure({ lab }) {
  const steps = await countRequests(lab, `device=${lab.DISK_IMAGE}`);
  return steps.map(({ name, requests, linux, target }) =>
    figureRow({ work: name, unit: 'requests', baseline: `Linux 6.1: ${linux}`, target: { atMost: target } }, requests),
  );
}
