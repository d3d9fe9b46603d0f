/** The bodies of both drafts, spelt out word by word from their XDR, and then damaged. Nothing here is on a network. */
import t from 'tap';
import { openDraftDevice } from '../../../dist/layouts/flexfiles-draft/device.js';
import { DraftLayout } from '../../../dist/layouts/flexfiles-draft/layout.js';
import * as draft from '../../../dist/layouts/flexfiles-draft/wire.js';
import { locateOsd } from '../../../dist/layouts/objects/device.js';
import { ObjectsLayout } from '../../../dist/layouts/objects/layout.js';
import * as objects from '../../../dist/layouts/objects/wire.js';
import { StripingEngine } from '../../../dist/layouts/striping/engine.js';
import * as xdr from '../../../dist/xdr/index.js';
import { beginLayout, deviceIdOf, driverContext, outcomesOfDamage } from '../data-servers/scripted.js';

const word = (value) => xdr.encode(xdr.uint32, value);
const words = (...items) =>
  Buffer.concat(items.flat(Infinity).map((item) => (Buffer.isBuffer(item) ? item : word(item))));
const opaque = (value) => {
  const bytes = Buffer.from(value);
  return [bytes.length, Buffer.concat([bytes], xdr.padded(bytes.length))];
};

const PORTAL = [opaque('tcp'), opaque('127.0.0.1.12.188')];
const capability = Buffer.concat([Buffer.of(2, 0, 1)], 104);
const credential = (n, version = 2) => [
  deviceIdOf(n),
  0,
  0x10000,
  0,
  0x10001,
  version,
  0,
  opaque('key'),
  opaque(capability),
];
const objectsLayout = (...components) => words(3, 0, 64, 0, 0, 0, 3, 0, components.length, components);
const OBJECTS_LAYOUT = objectsLayout(credential(0), credential(1, 0), credential(2));
const osdAddress = (portal) =>
  words(2, opaque('iqn.x'), portal, Buffer.alloc(8), opaque('id'), credential(0), opaque('osd'));
const OSD_ADDRESS = osdAddress([1, PORTAL]);

const AUTH = [1, opaque(words(0, opaque(''), 10, 20, 0))];
const full = (n, auth = AUTH) => [2, deviceIdOf(n), opaque('fh'), Buffer.alloc(16), auth, 7];
const packed = (n) => [1, deviceIdOf(n)];
const draftLayout = (...components) => words(5, 3, 0, 0, 64, opaque(''), 0, components.length, components);
const DRAFT_LAYOUT = draftLayout(full(0), 0, full(2));
const draftAddress = (...version) => words(1, PORTAL, version, 0);

/** Devices on which every byte is 1. */
const offlineOsd = {
  name: 'osd',
  read: async (_object, _offset, into) => into.fill(1).length,
  getAttributes: async () => [],
};
const offlineServer = {
  name: 'ds',
  meter: { record() {} },
  reach: async () => ({ read: 4096, write: 4096 }),
  send: (_operation, _file, access, transmit) => transmit(access),
  transport: { read: async (_request, _offset, into) => ({ eof: true, data: into.fill(1) }) },
};

const objectsDriver = {
  openDevice: async (address) => locateOsd(address, false) && { osd: offlineOsd, meter: { record() {} } },
  begin: (file) => new ObjectsLayout(new StripingEngine(), file, false),
};
const draftDriver = {
  async openDevice(address, id) {
    const context = driverContext();
    const pool = { hold: () => ({ server: offlineServer, release() {} }) };
    return openDraftDevice(address, id, pool, context);
  },
  begin: (file) => new DraftLayout(new StripingEngine(), file),
};

t.test('objects', async (t) => {
  t.match(xdr.decode(objects.layout, OBJECTS_LAYOUT), {
    ...{ componentCount: 3, stripeUnit: 64, scheme: 'raid5' },
    components: [
      { object: { partition: 0x10000n, id: 0x10001n }, version: 'osd2', capability },
      { version: 'missing' },
    ],
  });
  t.match(locateOsd(OSD_ADDRESS, false), {
    address: { host: '127.0.0.1', port: 3260, targetName: 'iqn.x' },
    label: { name: Buffer.from('osd'), systemId: Buffer.from('id') },
  });
  t.same(xdr.encode(objects.layoutUpdate, { spaceDelta: -2n, hadError: true }), words(1, 0xffffffff, 0xfffffffe, 1));
  const failure = { object: { deviceId: deviceIdOf(1), partition: 2n, id: 3n }, offset: 4, length: 5, isWrite: true };
  t.same(
    xdr.encode(objects.layoutReturn, [{ ...failure, fault: 'unreachable' }]),
    words(1, deviceIdOf(1), 0, 2, 0, 3, 0, 4, 0, 5, 1, 6),
  );

  t.throws(() => locateOsd(osdAddress(0), false), { code: 'unreachable', message: /no TCP address/ });
  const add = (body) => beginLayout(objectsDriver, [OSD_ADDRESS]).add(body);
  await t.rejects(add(objectsLayout(credential(0, 1))), { code: 'unreachable', message: /OSD-1/ });
  await t.rejects(add(objectsLayout(credential(0), credential(0))), { code: 'invalid', message: /twice/ });
});

t.test('draft02', async (t) => {
  t.match(xdr.decode(draft.layout, DRAFT_LAYOUT), {
    ...{ scheme: 'raid5', columns: 3, mirrors: 0, stripeUnit: 64 },
    components: [{ kind: 'full', fileHandle: Buffer.from('fh'), metric: 7 }, { kind: 'missing' }],
  });
  const failure = { deviceId: deviceIdOf(1), fileHandle: Buffer.from('fh'), offset: 4, length: 5, isWrite: false };
  const statistics = { offset: 1, length: 2, seconds: 3, reads: 4, bytesRead: 5, writes: 6, bytesWritten: 7 };
  t.same(
    xdr.encode(draft.layoutReturn, { errors: [{ ...failure, fault: 'noAccess' }], statistics: [statistics] }),
    words(1, deviceIdOf(1), opaque('fh'), 0, 4, 0, 5, 0, 5, [1, 0, 1, 0, 2, 3, 4, 0, 5, 6, 0, 7]),
  );

  const add = (body, address = draftAddress(3, 0)) => beginLayout(draftDriver, [address]).add(body);
  await t.rejects(add(draftLayout(full(0), packed(1))), { code: 'invalid', message: /both packed and full/ });
  await t.rejects(add(draftLayout(packed(1))), { code: 'invalid', message: /not clustered/ });
  await t.rejects(add(draftLayout(full(0, [6, 0]))), { code: 'invalid', message: /only AUTH_SYS/ });
  await t.rejects(add(DRAFT_LAYOUT, draftAddress(4, 0)), { code: 'unreachable', message: /NFSv4\.0/ });
});

for (const [name, driver, address, body] of [
  ['objects', objectsDriver, OSD_ADDRESS, OBJECTS_LAYOUT],
  ['draft02', draftDriver, draftAddress(3, 0), DRAFT_LAYOUT],
]) {
  t.test(`a damaged ${name} layout is refused with a reason, or places every byte`, async (t) => {
    t.same(await outcomesOfDamage(name, { driver, address, body }, 1000, 0xee), [
      'failed',
      'invalid',
      'read',
      'unreachable',
    ]);
  });
}
