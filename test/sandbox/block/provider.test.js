/** Other tests trust the sandbox to catch a client's mistakes. These make the mistakes. */
import { closeSync, mkdtempSync, openSync, readFileSync, rmSync, writeSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import t from 'tap';
import { extentList } from '../../../dist/layouts/extents/wire.js';
import { createProvider } from '../../../dist/sandbox/block/provider.js';
import { DEFAULTS } from '../../../dist/sandbox/config.js';
import * as xdr from '../../../dist/xdr/index.js';
import { BLOCK, deviceId, poison } from '../../layouts/extents/rig.js';
import { MiB } from '../../support/data-checks.js';

/** A file of two blocks that has a snapshot, and a write layout for its first four. */
async function useGrant(t) {
  const directory = mkdtempSync(join(tmpdir(), 'pnfs-block-provider-'));
  const violations = [];
  const file = { size: 2 * BLOCK, layouts: new Set() };
  const host = {
    directory,
    mds: { config: DEFAULTS },
    newDeviceId: () => deviceId(1),
    fileAt: () => file,
    violation: (message) => violations.push(message),
  };
  const provider = await createProvider(host, { volumes: 'simple', diskSize: MiB, audited: true });
  const image = openSync(provider.info.images[0], 'r+');
  t.teardown(() => {
    closeSync(image);
    provider.close();
    rmSync(directory, { recursive: true });
  });
  file.storage = provider.createStorage(file);
  file.storage.write(0, Buffer.alloc(file.size, 'old'));
  await provider.controls.snapshot('file');
  const layout = { file, clientId: 1n, segments: [] };
  const grant = (end) => provider.grant(layout, { iomode: 'write', start: 0, minEnd: end, end });
  const [source, target] = xdr.decode(extentList, grant(4 * BLOCK)[0].body);
  return {
    provider,
    violations,
    grant,
    source,
    target,
    scribble: (offset) => writeSync(image, 'x', offset),
    commit: (...list) => provider.commit(layout, undefined, xdr.encode(extentList, list)),
    async returnAndAudit() {
      provider.returned(layout, undefined, Buffer.alloc(0));
      await provider.controls.auditImages();
    },
  };
}

t.test('a snapshot makes a write layout copy-on-write, onto poison', async (t) => {
  const { provider, source, target } = await useGrant(t);
  t.match(
    [source, target],
    [
      { state: 'read', length: 2 * BLOCK },
      { state: 'invalid', length: 4 * BLOCK },
    ],
  );
  t.same(
    readFileSync(provider.info.images[0]).subarray(target.storageOffset).subarray(0, target.length),
    poison(target.length),
  );
});

t.test('the audit allows writes to the writable extent, and no others', async (t) => {
  for (const [where, expected] of [
    [({ target }) => target.storageOffset + target.length - 1, 0],
    [({ target }) => target.storageOffset + target.length, 1],
    [({ source }) => source.storageOffset, 1],
  ]) {
    const granted = await useGrant(t);
    granted.scribble(where(granted));
    await granted.returnAndAudit();
    t.equal(granted.violations.length, expected);
  }
});

t.test('a commit list that breaks a rule is refused', async (t) => {
  const { target, commit, violations } = await useGrant(t);
  const block = (index) => ({ ...target, state: 'readWrite', fileOffset: index * BLOCK, length: BLOCK });
  commit(block(3));
  for (const [message, ...list] of [
    [/READ_WRITE_DATA/, target],
    [/whole blocks/, { ...block(0), length: 512 }],
    [/sorted/, block(1), block(0)],
    [/disjoint/, block(1), block(1)],
    [/not held/, block(4)],
    [/not held/, block(3)],
    [/wrong device/, { ...block(0), deviceId: deviceId(2) }],
  ]) {
    t.throws(() => commit(...list), { status: 'INVAL' });
    t.match(violations.pop(), message);
  }
});

t.test('a grant that the disk cannot hold is refused', async (t) => {
  const { grant } = await useGrant(t);
  t.throws(() => grant(2 * MiB), { status: 'NOSPC' });
});
