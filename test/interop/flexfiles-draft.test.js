/** No server grants draft02 layouts, so this one is made here, over components on a real data server. */
import t from 'tap';
import { createFlexFilesDraftDriver } from '../../dist/layouts/flexfiles-draft/driver.js';
import { hasPathInNfs3 } from '../../dist/layouts/flexfiles-draft/export-path.js';
import * as wire from '../../dist/layouts/flexfiles-draft/wire.js';
import { Nfs4Client } from '../../dist/nfs4/client.js';
import { newIdentity } from '../../dist/nfs4/registration.js';
import { op } from '../../dist/nfs4/wire/compound.js';
import { ANONYMOUS_STATEID } from '../../dist/nfs4/wire/types.js';
import { netAddressOf } from '../../dist/rpc/address.js';
import { silentLogger } from '../../dist/support/log.js';
import * as xdr from '../../dist/xdr/index.js';
import { beginLayout, deviceIdOf, driverContext } from '../layouts/data-servers/scripted.js';
import { useLab } from '../support/lab.js';
import { seeded } from '../support/random.js';

const UNIT = 4096;
const NONE = Buffer.alloc(0);
const dial = { reservedPort: false, timeoutMs: 20_000 };
const namesOf = (path) => path.match(/[^/]+/g).map((name) => Buffer.from(name));

t.test('RAID-5 and the path check, on a standalone Ganesha', async (t) => {
  const lab = await useLab(t, 'ganesha');
  await lab.exec('touch c0 c1 c2 c3');
  const endpoint = { host: lab.NFS_HOST, port: 2049 };
  const identity = newIdentity();
  const link = {
    endpoints: [endpoint],
    dial,
    connections: 1,
    timeoutMs: 20_000,
    patienceMs: 20_000,
    log: silentLogger,
  };
  const client = await Nfs4Client.connect({ ...link, identity, role: 'mds', minorVersions: [1] }, 20_000);
  const driver = createFlexFilesDraftDriver(driverContext({ mds: client }));
  t.teardown(() => driver.close().then(() => client.close()));

  const components = [];
  for (const index of [0, 1, 2, 3]) {
    const walk = namesOf(`${lab.NFS_EXPORT}/c${index}`).map((name) => op.lookup(name));
    const fileHandle = (await client.call([op.putRootFh(), ...walk, op.getFh()])).at(-1);
    const access = { stateid: ANONYMOUS_STATEID, auth: { flavor: 0, body: NONE } };
    components.push({ kind: 'full', deviceId: deviceIdOf(0), fileHandle, metric: 0, ...access });
  }
  const layoutOf = async (components, path = lab.NFS_EXPORT) => {
    const address = { addresses: [netAddressOf(endpoint)], version: 4, minorVersion: 1, exportPath: namesOf(path) };
    const { layout, add } = beginLayout(driver, [xdr.encode(wire.deviceAddress, address)]);
    const map = { scheme: 'raid5', columns: 4, mirrors: 0, stripeUnit: UNIT, globalFileHandle: NONE, firstIndex: 0 };
    await add(xdr.encode(wire.layout, { ...map, components }));
    return layout;
  };
  const at = (offset) => ({ offset, right: { credential: identity.credential }, gate() {} });

  const data = seeded('draft02').bytes(12 * UNIT);
  const writer = await layoutOf(components);
  await writer.write(at(5000), data.subarray(5000));
  await writer.write(at(0), data.subarray(0, 5000));
  await writer.commit();

  const unit = (name) => data.subarray(Number.parseInt(name, 16) * UNIT).subarray(0, UNIT);
  const parity = (row) =>
    unit('0').map((_, at) => [0, 1, 2].reduce((sum, n) => sum ^ data[(3 * row + n) * UNIT + at], 0));
  for (const [index, column] of ['048P', '15P9', '2P6a', 'P37b'].entries()) {
    const expected = Buffer.concat([...column].map((name, row) => (name === 'P' ? parity(row) : unit(name))));
    t.ok(Buffer.from(await lab.exec(`base64 c${index}`), 'base64').equals(expected), `c${index} is as in the diagram`);
  }
  const into = Buffer.alloc(data.length);
  await (await layoutOf(components.with(1, { kind: 'missing' }))).read(at(0), into);
  t.ok(into.equals(data), 'it reads back with a component missing');

  await t.rejects(layoutOf(components, '/elsewhere'), { code: 'invalid', message: /does not export/ });
  const mountService = { host: lab.NFS_HOST, port: Number(lab.MOUNT3_PORT) };
  t.equal(await hasPathInNfs3(mountService, namesOf(lab.MOUNT3_EXPORT), dial), true, 'MOUNT knows the export');
  t.equal(await hasPathInNfs3(mountService, namesOf('/elsewhere'), dial), false);
});
