import type { Nfs4Client } from '../nfs4/client.js';
import type { Logger } from '../support/log.js';

export interface Context {
  /** The server that was mounted: the draft's I-MDS. It grants the layouts, and serves whatever the others do not. */
  readonly mds: Nfs4Client;
  readonly log: Logger;
  /** How long another server may take before it counts as dead. */
  readonly ioTimeoutMs: number;
}
