/**
 * The gate for writes that belong together: the mirrors of one range, or data and its parity.
 *
 * Stopping between them would leave a sound device behind the others, and to report it is to have some servers disable
 * it for every file. So once one request has passed, the rest follow. A recall waits for them, and after a revocation
 * the devices themselves refuse them (RFC 8435, section 2.2; rfc5664bis, section 12; flex-files-02, section 10).
 */
import type { DirectIo } from '../../pnfs/driver.js';
import type { Gate } from '../../support/permit.js';

export function allOrNone(io: DirectIo): DirectIo {
  let verdict: { readonly refusal?: unknown } | undefined;
  const gate: Gate = () => {
    try {
      // The permit is not passed on: a request that it withdrew would leave the others' work torn.
      if (verdict === undefined) io.gate();
      verdict ??= {};
    } catch (refusal) {
      // A gate may open again, and the rest must not go without the request that it has stopped.
      verdict = { refusal };
    }
    if ('refusal' in verdict) throw verdict.refusal;
  };
  return { ...io, gate };
}
