import t from 'tap';
import { SandboxOsd } from '../../../dist/sandbox/osd/osd.js';
import { Server } from '../../../dist/sandbox/server.js';
import { Initiator } from '../../../dist/storage/iscsi/initiator.js';
import { Osd } from '../../../dist/storage/osd/osd.js';
import { Attributes, ROOT_OBJECT } from '../../../dist/storage/osd/wire.js';
import { silentLogger } from '../../../dist/support/log.js';
import { seeded } from '../../support/random.js';
import { hex, MiB, open, useDirectory, useTarget } from '../support.js';

const ID = { partition: 0x10000n, id: 0x10001n };
const ALL = ['read', 'write', 'getAttributes'];
const random = seeded('osd');

function useInitiator(t) {
  const initiator = new Initiator({ ioTimeoutMs: 20_000, log: silentLogger });
  t.teardown(() => initiator.close());
  return initiator;
}

async function useOsd(t) {
  const server = new Server('osd1');
  const device = new SandboxOsd(server, useDirectory(t));
  const address = { ...(await device.listen()), lun: device.lun };
  t.teardown(() => server.kill());
  const osd = await Osd.open(useInitiator(t), { ...address, targetName: device.target.name });
  const grant = (changes) => {
    const wanted = { ...ID, permissions: ALL, ...changes };
    return { partition: wanted.partition, id: wanted.id, ...device.grant(wanted) };
  };
  return { server, device, address, osd, grant };
}

t.test('exchanges recorded from the osc-osd target', async (t) => {
  const { osd, device } = await useOsd(t);
  const object = { ...ID, capability: Buffer.alloc(80), key: Buffer.alloc(0) };
  const real = device.execute.bind(device);
  const replay = (start, outcome, dataOut = '') => {
    device.execute = (request) => {
      if (request.cdb[0] !== 0x7f) return real(request);
      t.same(request.cdb, Buffer.concat([hex(start)], 236));
      t.same(request.dataOut, hex(dataOut));
      return outcome;
    };
  };
  const read = (range) => `7f000000000000e4 8885003000000000 0000000000010000 0000000000010001 ${range}
    0000000000000000 ffffffff00000000 ffffffff00000000 ffffffff00000000`;
  const into = Buffer.alloc(16);

  replay(read('0000000000000008 0000000000000000'), { status: 0, data: hex('00000068656c6c6f') });
  t.equal(await osd.read(object, 0, into.subarray(0, 8), open), 8);
  t.equal(into.toString('latin1', 0, 8), '\0\0\0hello');

  const sense = hex(
    '72013b170000002c 061e000000000000 303010b000000000 0000000000010000 0000000000010001 010a000000000000 00000004',
  );
  replay(read('0000000000000010 0000000000000004'), { status: 2, sense, data: hex('656c6c6f') });
  t.equal(await osd.read(object, 4, into, open), 4);
  t.equal(into.toString('latin1', 0, 4), 'ello');

  replay(
    `7f000000000000e4 888e003000000000 0000000000010000 0000000000010001 0000000000000000 0000000000000000
     0000000000000010 0000000000000020 0000000000000000 ffffffff00000000`,
    { status: 0, data: hex('0900000000000018 0000000100000082 0000000000000008 0000000000000008') },
    '0100000000000000 0000000100000082',
  );
  t.same(await osd.getAttributes(object, [Attributes.logicalLength]), [hex('0000000000000008')]);
});

for (const method of ['nosec', 'capkey', 'cmdrsp']) {
  t.test(`I/O with ${method}`, async (t) => {
    const { osd, device, server, grant } = await useOsd(t);
    const object = grant({ method });
    const data = random.bytes(MiB + 3);
    await osd.write(object, 5, data, open);
    await osd.flush(object);
    server.resetConnections();
    const into = Buffer.alloc(2 * MiB, 0xee);
    t.equal(await osd.read(object, 0, into, open), MiB + 8, 'a short read, signed anew for a new connection');
    t.ok(into.subarray(0, MiB + 8).equals(Buffer.concat([Buffer.alloc(5), data])));
    t.equal(await osd.read(object, 3 * MiB, into, open), 0);
    const values = await osd.getAttributes(object, [
      Attributes.usedSpace,
      Attributes.osdName,
      Attributes.logicalLength,
    ]);
    t.same(values, [hex('0000000000100003'), hex(''), hex('0000000000100008')]);
    const root = grant({ ...ROOT_OBJECT, method });
    t.same(await osd.getAttributes(root, [Attributes.osdName, Attributes.systemId]), [
      Buffer.from('osd1'),
      device.systemId,
    ]);
    t.same([device.denials, device.target.violations], [{}, []]);
  });
}

t.test('the OSD refuses what the capability does not allow', async (t) => {
  const { osd, device, grant } = await useOsd(t);
  const changed = (object, at, value) => ({
    ...object,
    capability: Buffer.from(object.capability).fill(value, at, at + 1),
  });
  const refused = async (object, code, denial) => {
    const before = device.denials[denial] ?? 0;
    await t.rejects(osd.write(object, 100, Buffer.alloc(10, 1), open), { code });
    t.equal(device.denials[denial], before + 1, denial);
  };
  for (const method of ['capkey', 'cmdrsp']) {
    await refused({ ...grant({ method }), key: random.bytes(32) }, 'badCredential', 'signature');
    await refused(changed(grant({ method, permissions: ['read'] }), 49, 0xff), 'badCredential', 'signature');
  }
  await refused(changed(grant(), 2, 0), 'badCredential', 'signature');
  await refused(grant({ expiresAt: Date.now() - 1 }), 'badCredential', 'expired');
  await refused({ ...grant({ id: 0x10002n }), ...ID }, 'badCredential', 'object');
  await refused(grant({ permissions: ['read'] }), 'noAccess', 'permission');
  await refused(grant({ range: { start: 0, end: 109 } }), 'noAccess', 'range');
  await refused(grant({ range: { start: 101, end: 200 } }), 'noAccess', 'range');
  const old = grant();
  device.object(ID).revoke();
  await refused(old, 'badCredential', 'revoked');
  t.equal(device.object(ID).length, 0, 'nothing was written');
  await t.resolves(osd.write(grant({ range: { start: 100, end: 110 } }), 100, Buffer.alloc(10), open));

  const real = device.execute.bind(device);
  device.execute = (request) => real(request) && real(request);
  await refused(grant({ method: 'cmdrsp' }), 'badCredential', 'nonce');
});

t.test('failures have their classes', async (t) => {
  const { osd, device, server, grant } = await useOsd(t);
  const object = grant();
  const read = (from = object, gate = open) => osd.read(from, 0, Buffer.alloc(8), gate);
  for (const code of ['eio', 'notFound', 'noSpace', 'badCredential', 'noAccess']) {
    device.intercept = () => code;
    await t.rejects(read(), { code });
  }
  device.intercept = undefined;
  const answer = (sense) => server.inject({ operation: 'read', result: { status: 2, sense: hex(sense) } });
  answer('7205240000000008 02060000c0002800');
  t.equal(await read(), 0, 'a pointer at the offset means past the end');
  answer('72013b170000000c 010a000000000000 00000004');
  await t.rejects(read(), { code: 'eio' }, 'a count of more bytes than came');
  await t.rejects(read(grant({ method: 'alldata' })), /ALLDATA/);
  await t.rejects(read({ ...object, capability: Buffer.alloc(200) }), /malformed/);
  const closed = new Error('closed');
  const gate = () => {
    throw closed;
  };
  t.equal(await read(object, gate).catch((error) => error), closed);
});

t.test('a flush does not vouch for writes from before a restart', async (t) => {
  const { osd, server, grant } = await useOsd(t);
  const object = grant();
  await osd.write(object, 0, Buffer.alloc(8), open);
  await server.restart();
  await t.rejects(osd.flush(object), { code: 'unreachable', message: /may have lost writes/ });
  await osd.write(object, 0, Buffer.alloc(8), open);
  await t.resolves(osd.flush(object));
});

t.test('opening', async (t) => {
  const { address, device, server } = await useOsd(t);
  const initiator = useInitiator(t);
  await t.rejects(
    Osd.open(initiator, address, () => Promise.reject(new Error('not mine'))),
    /not mine/,
  );
  t.match((await Osd.open(initiator, address)).name, device.target.name, 'discovery finds the name');
  await t.rejects(
    Osd.open(initiator, { ...address, targetName: 'iqn.x\0AuthMethod=None' }),
    /no usable iSCSI target name/,
  );
  const disk = await useTarget(t);
  await t.rejects(Osd.open(initiator, { ...disk.lun, lun: address.lun }), {
    code: 'unreachable',
    message: /is not an OSD/,
  });
  server.kill();
  await t.rejects(Osd.open(initiator, address), { code: 'unreachable' });
});
