/** Which layout types a file system is used by. */
import t from 'tap';
import { LayoutType } from '../../dist/nfs4/wire/types.js';
import { LayoutTypes } from '../../dist/pnfs/layout-types.js';
import { silentLogger } from '../../dist/support/log.js';

t.test('a driver that cannot be loaded leaves the next type, or the MDS, to serve', async (t) => {
  const broken = { name: 'scsi', load: () => Promise.reject(new Error('no such module')) };
  const sound = { name: 'block', load: async () => ({ types: [LayoutType.block] }) };
  const types = new LayoutTypes([broken, sound], { log: silentLogger });
  const offering = (minor, ...layoutTypes) => ({ fsid: { major: 1n, minor }, layoutTypes });
  const offers = await types.offersOf(offering(1n, LayoutType.scsi, LayoutType.block));
  t.same(
    offers.map(({ type }) => type),
    [LayoutType.block],
  );
  const scsiOnly = offering(2n, LayoutType.scsi);
  t.same(await types.offersOf(scsiOnly), []);
  t.equal(types.whyNone(scsiOnly), 'the scsi driver could not be loaded: no such module');
  await t.resolves(types.close());
});
