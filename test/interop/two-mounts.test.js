/** Two mounts of one export, and several users, on knfsd and Ganesha. */
import t from 'tap';
import { useLab } from '../support/lab.js';
import { useMount } from '../support/mount.js';
import { KINDS_OF_MOUNT, runTwoMountChecks } from '../support/two-mounts/checks.js';

const SERVERS = [
  { profile: 'ganesha', offers: [], direct: () => [] },
  { profile: 'block', offers: ['inherited ACLs'], direct: (lab) => `device=${lab.DISK_IMAGE}` },
];

for (const { profile, offers, direct } of SERVERS) {
  t.test(profile, async (t) => {
    const lab = await useLab(t, profile);
    const second = await useMount(t, lab.source, direct(lab));
    for (const { name, options, has } of KINDS_OF_MOUNT) {
      await t.test(name, async (t) => {
        const first = await useMount(t, lab.source, [options, direct(lab)]);
        await runTwoMountChecks(t, [first, second], [...has, ...offers]);
      });
    }
  });
}
