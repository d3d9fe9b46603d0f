import t from 'tap';
import { openFilesDevice } from '../../../dist/layouts/files/device.js';
import { FilesLayout } from '../../../dist/layouts/files/layout.js';
import * as files from '../../../dist/layouts/files/wire.js';
import { openFlexDevice } from '../../../dist/layouts/flexfiles/device.js';
import { FlexLayout } from '../../../dist/layouts/flexfiles/layout.js';
import * as flex from '../../../dist/layouts/flexfiles/wire.js';
import { PROCEDURES } from '../../../dist/nfs3/wire.js';
import { ANONYMOUS_STATEID } from '../../../dist/nfs4/wire/types.js';
import { silentLogger } from '../../../dist/support/log.js';
import * as xdr from '../../../dist/xdr/index.js';
import { mutated } from '../../support/mutate.js';
import { seeded } from '../../support/random.js';
import { deviceIdOf, outcomesOfDamage } from './scripted.js';

const ROUNDS = 1500;

/** A mutated address could be anyone's, so these data servers are on no network. Each READ gives ones. */
const offlinePool = {
  hold: ([path]) => ({
    release() {},
    server: {
      name: `${path.host}:${path.port}`,
      isAnswering: true,
      meter: { record() {} },
      reach: async () => ({ read: 4096, write: 4096 }),
      send: (_operation, _file, access, transmit) => transmit(access),
      transport: { path, read: async (_request, _offset, into) => ({ eof: false, data: into.fill(1) }) },
    },
  }),
};

const paths = [{ netid: 'tcp', address: '127.0.0.1.8.1' }];
const handle = (number) => Buffer.alloc(8, number);
const copy = (number) => ({
  deviceId: deviceIdOf(number),
  efficiency: number,
  stateid: ANONYMOUS_STATEID,
  fileHandles: [handle(number)],
  user: '10',
  group: '20',
});

const SUBJECTS = {
  flexfiles: {
    driver: {
      openDevice: async (address) => openFlexDevice(address, offlinePool, silentLogger),
      begin: (file) => new FlexLayout(file),
    },
    address: xdr.encode(flex.deviceAddress, {
      paths,
      versions: [{ major: 3, minor: 0, maxRead: 4096, maxWrite: 4096, isTightlyCoupled: false }],
    }),
    body: xdr.encode(flex.layout, {
      stripeUnit: 64,
      mirrors: [[0, 1].map(copy), [2, 3].map(copy)],
      flags: 0,
      statisticsSeconds: 0,
    }),
  },
  files: {
    driver: {
      openDevice: async (address) => openFilesDevice(address, offlinePool, {}),
      begin: (file) => new FilesLayout(file),
    },
    address: xdr.encode(files.deviceAddress, { stripeIndices: [1, 0, 1], dataServers: [paths, paths] }),
    body: xdr.encode(files.layout, {
      deviceId: deviceIdOf(0),
      striping: { unit: 64, isDense: true, commitsThroughMds: false },
      firstStripeIndex: 1,
      patternOffset: 0,
      fileHandles: [0, 1, 2].map(handle),
    }),
  },
};

for (const [name, { driver, address, body }] of Object.entries(SUBJECTS)) {
  t.test(`a damaged ${name} layout is refused with a reason, or places every byte`, async (t) => {
    t.same(await outcomesOfDamage(name, { driver, address, body }, ROUNDS), ['invalid', 'read', 'unreachable']);
  });
}

t.test('a damaged NFSv3 reply decodes or fails with an XdrError', async (t) => {
  const random = seeded('nfs3');
  const reply = { attributes: undefined, change: {}, length: 8, eof: true, stability: 'unstable' };
  const outcomes = new Set();
  for (const { result } of [PROCEDURES.read, PROCEDURES.write, PROCEDURES.commit]) {
    const sound = xdr.encode(result, { ...reply, data: handle(1), verifier: handle(2) });
    for (let round = 0; round < ROUNDS; round++) {
      try {
        xdr.decode(result, mutated(random, sound));
        outcomes.add('decoded');
      } catch (error) {
        outcomes.add(error.constructor.name);
      }
    }
  }
  t.same([...outcomes].sort(), ['XdrError', 'decoded']);
});
