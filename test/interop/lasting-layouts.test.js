/** A layout on others' data servers goes from reading to writing, and through a change of mode, with no return. */
import { open } from 'node:fs/promises';
import t from 'tap';
import { useLab } from '../support/lab.js';
import { useMount } from '../support/mount.js';

for (const profile of ['files', 'flex'])
  await t.test(profile, async (t) => {
    const lab = await useLab(t, profile);
    const mount = await useMount(t, lab.source, 'smallfile=0');
    for (const name of ['first', 'second']) {
      const created = await open(mount.path(name), 'w', 0o644);
      await created.writeFile(Buffer.alloc(200_000, 'old')).finally(() => created.close());
    }
    const fresh = await useMount(t, lab.source, 'smallfile=0');
    // The second file shows that the server has survived the first.
    for (const name of ['first', 'second']) {
      const reader = await open(fresh.path(name), 'r');
      await reader.readFile();
      const writer = await open(fresh.path(name), 'r+');
      await writer.write('new', 0);
      await writer.chmod(0o664);
      await writer.truncate(100_000);
      t.ok((await fresh.status()).layouts.held > 0, 'the layout is kept');
      await writer.write('more', 3);
      await Promise.all([writer.close(), reader.close()]);
      t.equal(await lab.exec(`head -c 9 ${name}`), 'newmoreld');
    }
    t.match(await fresh.status(), { bytes: { read: { mds: 0 }, written: { mds: 0 } }, fallbacks: {} });
    await fresh.unmount();
    t.notMatch(fresh.log(), /"level":"(warn|error)"/);
  });
