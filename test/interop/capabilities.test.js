/** With default options, small files go direct unless they are on disks, and a write takes a file's capabilities away. */
import { open, writeFile } from 'node:fs/promises';
import t from 'tap';
import { KiB, sha256, sha256OnLab } from '../support/data-checks.js';
import { useLab } from '../support/lab.js';
import { useMount } from '../support/mount.js';
import { seeded } from '../support/random.js';

const data = seeded('capabilities').bytes(256 * KiB);
const small = data.subarray(0, 10 * KiB);

for (const [profile, layout] of Object.entries({ flex: 'flexfiles', files: 'files', block: 'block' }))
  await t.test(profile, async (t) => {
    const lab = await useLab(t, profile);
    const mount = await useMount(t, lab.source, profile === 'block' ? `device=${lab.DISK_IMAGE}` : []);
    const written = async () => (await mount.status()).bytes.written;
    await writeFile(mount.path('small'), small);
    t.equal(await sha256OnLab(lab)('small'), sha256(small));
    t.equal((await written())[profile === 'block' ? 'mds' : layout], small.length);
    if (profile === 'files') return;

    const granted =
      'head -c 256K /dev/urandom >program; chmod 777 program; setcap cap_net_raw+ep program; getcap program';
    t.match(await lab.exec(granted), /cap_net_raw/);
    const before = await written();
    const file = await open(mount.path('program'), 'r+');
    await file.write(data);
    await file.close();
    t.equal((await written())[layout] - before[layout], data.length, 'the write went direct');
    t.notMatch(await lab.exec('getcap program'), /cap_net_raw/);
    t.equal(await sha256OnLab(lab)('program'), sha256(data));
  });
