/** What the block and the SCSI layout owe to other files and other clients, on Linux's server. */
import { open, readFile } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { MiB } from '../support/data-checks.js';
import { Link } from '../support/model/link.js';
import { useMount } from '../support/mount.js';
import { O_RDWR, useApplication } from '../support/posix/application.js';

const store = (file, text, offset = 0) => file.write(text, offset).then(() => file.sync());

/** `options` choose the layout and its disk. */
export async function checkOverwriteIsSeen(t, lab, options) {
  await lab.exec('head -c 1M /dev/zero >overwritten && sync');
  const [direct, plain] = [await useMount(t, lab.source, options), await useMount(t, lab.source, 'layouts=none')];
  const start = async () => (await readFile(plain.path('overwritten'))).toString('latin1', 0, 4);
  const file = await open(direct.path('overwritten'), 'r+');
  for (const text of ['one.', 'two.']) {
    await store(file, text);
    t.equal(await start(), text, 'a client that reads through the server sees it');
  }
  // This one is not yet committed when the other client's WRITE recalls the layout.
  const { bytes } = await direct.status();
  await file.write(Buffer.alloc(MiB, 'new.'), 0, MiB, 0);
  const other = await open(plain.path('overwritten'), 'r+');
  await store(other, 'B', MiB).finally(() => other.close());
  await file.close();
  t.equal(await start(), 'new.');
  t.equal(await lab.exec('sync; echo 3 >/proc/sys/vm/drop_caches; head -c4 overwritten'), 'new.');
  t.equal(bytes.written.mds, 0);
}

export async function checkSilenceStopsWrites(t, lab, options) {
  const link = await Link.to({ host: lab.NFS_HOST, port: 2049 });
  t.teardown(() => link.close());
  await lab.exec('head -c 1M /dev/zero >silent && sync');
  const mount = await useMount(t, lab.source, [...options, `port=${link.port}`, 'actimeo=600']);
  const written = async () => Object.values((await mount.status()).bytes.written).reduce((a, b) => a + b);
  const app = await useApplication(t, mount.dir);
  const fd = await app.open('silent', O_RDWR);
  const save = (text) => app.pwrite(fd, text, 0).then(() => app.fsync(fd));
  await save('one.');
  const before = await written();
  link.silence();
  let stored;
  try {
    await sleep(1000);
    stored = save('two.');
    await sleep(500);
    t.equal(await written(), before, 'nothing is written once the server may have given up a recall');
  } finally {
    link.heal();
  }
  await stored.finally(() => app.close(fd));
  t.equal(await lab.exec('head -c4 silent'), 'two.');
  t.match(await mount.status(), { bytes: { written: { mds: 0 } } });
}
