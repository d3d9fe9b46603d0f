/** Each real server is killed and booted again in the middle of a write, under a lock. */
import { createHash } from 'node:crypto';
import { open } from 'node:fs/promises';
import t from 'tap';
import { useLab } from '../support/lab.js';
import { useMount } from '../support/mount.js';
import { Application } from '../support/posix/application.js';
import { seeded } from '../support/random.js';

const CHUNK = 300_001;

/** The options of each profile, and the way that its bytes should go. */
const PROFILES = {
  block: (lab) => [`layouts=block,device=${lab.DISK_IMAGE}`, 'block'],
  scsi: (lab) => [`layouts=scsi,iscsi=${lab.ISCSI_URL}`, 'scsi'],
  flex: () => ['layouts=flexfiles', 'flexfiles'],
  ganesha: () => ['layouts=none', 'mds'],
};

for (const [profile, settingsOf] of Object.entries(PROFILES)) {
  t.test(profile, async (t) => {
    const lab = await useLab(t, profile);
    const [options, way] = settingsOf(lab);
    const mount = await useMount(t, lab.source, ['smallfile=0', options]);
    const file = await open(mount.path('data'), 'w');
    const holder = await Application.start(mount.dir);
    t.teardown(() => Promise.all([holder.kill(), file.close()]));
    const fd = await holder.create('data');
    await holder.lock(fd, 'write', 10, 20);

    const random = seeded(profile);
    const hash = createHash('sha256');
    async function write(chunks) {
      for (let left = chunks; left > 0; left--) {
        const bytes = random.bytes(CHUNK);
        hash.update(bytes);
        await file.writeFile(bytes);
      }
    }
    await write(10);
    await file.sync();
    await write(20);
    await Promise.all([lab.restart(), write(40).then(() => file.sync())]);
    await write(10);
    await file.sync();
    t.equal((await lab.exec('sha256sum data')).slice(0, 64), hash.digest('hex'), 'the server has every byte');
    t.ok((await mount.status()).bytes.written[way] >= 10 * CHUNK);
    t.match(mount.log(), /the server has restarted/);

    const rival = await Application.start((await useMount(t, lab.source, 'layouts=none')).dir);
    t.teardown(() => rival.kill());
    await t.rejects(rival.lock(await rival.open('data'), 'read'), { code: 'EAGAIN' }, 'the lock is still held');
    await t.resolves(holder.pread(fd, 1, 0), 'and its holder can go on');
  });
}
