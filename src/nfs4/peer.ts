/** Connects to a further server under the mount's own identity, and notices when that is the MDS by another name. */
import { within } from '../support/async.js';
import { type ClientOptions, Nfs4Client } from './client.js';
import { timedOut } from './link.js';

/**
 * Gives `mds` itself if the server is the same, whose recalls must not come to a second session.
 *
 * After a restart the two client ids differ until `mds` has noticed, and a RECLAIM_COMPLETE of ours would end its reclaim
 * with the locks still to come (RFC 5661, section 18.51.3). So where the owner is the same, `mds` recovers first.
 */
export async function connectPeer(mds: Nfs4Client, options: ClientOptions): Promise<Nfs4Client> {
  const { patienceMs } = options;
  const hasSameOwner = ({ registration }: Pick<Nfs4Client, 'registration'>): boolean =>
    registration.serverOwner.equals(mds.registration.serverOwner);
  const beforeComplete: ClientOptions['beforeComplete'] = async (peer) => {
    if (!hasSameOwner(peer)) return;
    await mds.call([], { lane: 'urgent', patienceMs });
    await within(patienceMs, mds.recovered(), () => timedOut(mds.name));
  };
  const client = await Nfs4Client.connect({ ...options, beforeComplete }, patienceMs);
  if (!hasSameOwner(client) || client.registration.clientId !== mds.registration.clientId) return client;
  await client.close();
  return mds;
}
