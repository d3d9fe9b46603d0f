import t from 'tap';
import { DeviceCache } from '../../dist/pnfs/devices.js';

const TYPE = 4;
const mds = { limits: { maxResponse: 65_536 }, call: async () => [{ address: { type: TYPE, body: Buffer.alloc(0) } }] };
const driver = { openDevice: async () => ({ close: async () => {} }) };

function userOf(cache) {
  const user = {
    isLeaving: false,
    onDeviceForgotten: () => Object.assign(user, { isLeaving: true }),
    acquire: (name) => cache.acquire(user, driver, TYPE, Buffer.from(name)),
  };
  return user;
}

t.test('no layout waits for a device that it keeps from being closed', async (t) => {
  const cache = new DeviceCache(mds);
  const [first, second, newcomer] = [userOf(cache), userOf(cache), userOf(cache)];
  const old = await first.acquire('x');
  await second.acquire('y');
  void cache.forgetAll();
  const successor = newcomer.acquire('x');

  await t.rejects(first.acquire('x'), { code: 'stale' }, 'its own');
  await t.rejects(first.acquire('y'), { code: 'stale' }, "another's, who may be waiting in turn");
  await t.rejects(second.acquire('x'), { code: 'stale' });
  await t.resolves(first.acquire('z'), 'a write under way still gets a device that needs no wait');
  cache.releaseAll(first);
  t.not(await successor, old);
});
