import t from 'tap';
import { stripePiecesOf } from '../../../dist/layouts/data-servers/pieces.js';
import { createFilesDriver } from '../../../dist/layouts/files/driver.js';
import { fileHandlesOf, patternOf } from '../../../dist/layouts/files/placement.js';
import * as wire from '../../../dist/layouts/files/wire.js';
import { netAddressOf } from '../../../dist/rpc/address.js';
import * as xdr from '../../../dist/xdr/index.js';
import { beginLayout, deviceIdOf, driverContext } from '../data-servers/scripted.js';

const driver = createFilesDriver(driverContext());
t.teardown(() => driver.close());

// The device of the examples in RFC 5661, section 13.4. No test here gets as far as dialling it.
const dataServers = [1, 2, 3].map((port) => [netAddressOf({ host: '127.0.0.1', port })]);
const addressOf = (changes) => xdr.encode(wire.deviceAddress, { stripeIndices: [2, 0, 1, 0], dataServers, ...changes });

const layoutOf = (handles, { unit = 64, isDense = false, ...changes } = {}) => ({
  deviceId: deviceIdOf(0),
  striping: { unit, isDense, commitsThroughMds: false },
  firstStripeIndex: 2,
  patternOffset: 0,
  fileHandles: handles.map((handle) => Buffer.from(handle)),
  ...changes,
});

/** For each of the first five units: file handle, data server, and offset in the data file. */
async function destinations(layout) {
  const device = await driver.openDevice(addressOf());
  const handles = fileHandlesOf(layout, device, Buffer.from('open'));
  const start = layout.patternOffset;
  return [...stripePiecesOf(patternOf(layout, device, start), start, Buffer.alloc(5 * 64))]
    .map(({ stripe, dataOffset }) => `${handles[stripe]}@${device.stripes[stripe].serverIndex}+${dataOffset}`)
    .join(' ');
}

t.test('units go where the tables of the RFC put them', async (t) => {
  t.equal(await destinations(layoutOf(['36', '87', '67'])), '87@1+0 36@0+64 67@2+128 36@0+192 87@1+256');
  const dense = layoutOf(['67', '37', '87', '36'], { isDense: true });
  t.equal(await destinations(dense), '87@1+0 36@0+0 67@2+0 37@0+0 87@1+64');
  t.equal(await destinations({ ...dense, patternOffset: 1000 }), '87@1+0 36@0+0 67@2+0 37@0+0 87@1+64');
  t.equal(await destinations(layoutOf(['x'], { patternOffset: 10 })), 'x@1+10 x@0+74 x@2+138 x@0+202 x@1+266');
  t.equal(await destinations(layoutOf([])), 'open@1+0 open@0+64 open@2+128 open@0+192 open@1+256');
});

t.test('nonsense is refused by name', async (t) => {
  const cases = [
    [/unit of zero/, layoutOf([], { unit: 0 })],
    [/first stripe index/, layoutOf([], { firstStripeIndex: 4 })],
    [/before its striping pattern/, layoutOf([], { patternOffset: 1 })],
    [/neither one file handle/, layoutOf(['a', 'b'])],
    [/empty file handle/, layoutOf([''])],
    [/lacks a file handle/, layoutOf(['a', 'b', 'c'], { isDense: true })],
    [/two stripes in one data file/, layoutOf(['a', 'b', 'c', 'b'], { isDense: true })],
    [/no stripes/, layoutOf([]), { stripeIndices: [] }],
    [/stripe index of a files device/, layoutOf([]), { stripeIndices: [0, 1, 3] }],
    [/no address/, layoutOf([]), { dataServers: [[], [], []] }],
  ];
  for (const [message, layout, device] of cases) {
    const { add } = beginLayout(driver, [addressOf(device)]);
    await t.rejects(add(xdr.encode(wire.layout, layout)), { code: 'invalid', message }, String(message));
  }
});
