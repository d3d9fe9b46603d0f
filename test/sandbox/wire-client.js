import { Nfs4Client } from '../../dist/nfs4/client.js';
import { newIdentity } from '../../dist/nfs4/registration.js';
import { op } from '../../dist/nfs4/wire/compound.js';
import { Share } from '../../dist/nfs4/wire/state-operations.js';
import { silentLogger } from '../../dist/support/log.js';

export const user = (uid, gid = uid, groups = []) => ({ uid, gid, groups });

/** Gives `OK`, or the status with which the call failed. */
export const statusOf = (call) =>
  call.then(
    () => 'OK',
    (error) => error.code,
  );

/** A session on which a test sends single operations, right or wrong. */
export async function useSession(t, endpoint, { identity = newIdentity(), role = 'mds' } = {}) {
  const client = await Nfs4Client.connect({
    endpoints: [endpoint],
    dial: { reservedPort: false, timeoutMs: 5000 },
    connections: 1,
    timeoutMs: 20_000,
    patienceMs: 20_000,
    log: silentLogger,
    identity,
    role,
    minorVersions: [2],
    leaseSeconds: role === 'mds' ? undefined : 30,
  });
  t.teardown(() => client.abort());
  const on = async (handle, request, options) =>
    (await client.call([op.putFh(handle), request], { noDelay: true, ...options }))[1];

  /** Opens a file at the top of the export, and makes it unless `create` is null. */
  async function open(name, { access = Share.both, create = { kind: 'unchecked', attributes: {} }, ...options } = {}) {
    const owner = { clientId: 0n, owner: Buffer.from('test') };
    const claim = { kind: 'name', name: Buffer.from(name) };
    const request = op.open({ unusedSeqid: 0, access, deny: 0, owner, create: create ?? undefined, claim });
    const [, , opened, handle] = await client.call(
      [op.putRootFh(), op.lookup(Buffer.from('export')), request, op.getFh()],
      { noDelay: true, ...options },
    );
    return { ...opened, handle };
  }

  const layoutGet = ({ handle, stateid }, type, args) => {
    const whole = { offset: 0, length: Infinity, minLength: 1, maxBytes: 65536, wantsSignal: false };
    return on(handle, op.layoutGet({ ...whole, type, iomode: 'write', stateid, ...args }));
  };
  const layoutReturn = ({ handle, stateid }, type, body = Buffer.alloc(0)) => {
    const scope = { kind: 'file', offset: 0, length: Infinity, stateid, body };
    return on(handle, op.layoutReturn({ reclaim: false, type, iomode: 'any', scope }));
  };
  const write = ({ handle, stateid }, offset, text, stability = 'unstable', options = {}) =>
    on(handle, op.write({ stateid, offset, stability, data: Buffer.from(text) }), options);
  return { client, identity, on, open, layoutGet, layoutReturn, write };
}
