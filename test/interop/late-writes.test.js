/** Real servers do not run a WRITE that arrives after its slot has been settled. */
import t from 'tap';
import { useLab } from '../support/lab.js';
import { checkSoftMount } from '../support/late-writes.js';

for (const profile of ['ganesha', 'flex']) {
  t.test(profile, async (t) => {
    const lab = await useLab(t, profile);
    const readFile = (name) => lab.exec(`cat ${name}`);
    await checkSoftMount(t, { host: lab.NFS_HOST, port: 2049, exportPath: lab.NFS_EXPORT, readFile }, 'layouts=none');
  });
}
