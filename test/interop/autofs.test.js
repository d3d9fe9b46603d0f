/** autofs holds up every process but those of its own group until the mount is there. Only the lab's guests have it. */
import t from 'tap';
import { LAB } from '../support/lab.js';
import { mountHelperScript } from '../support/namespace.js';
import { attempt } from '../support/process.js';
import { useSandbox } from '../support/sandbox.js';

/** automount needs a process group and a writable /tmp, and a guest starts with neither. */
const script = ({ source, port }) => `set -e
cd /run/tmp
modprobe -a fuse autofs4 overlay
mkdir helpers upper work
cat >helpers/mount.pnfs <<'SCRIPT'
${mountHelperScript('--mount-helper')}SCRIPT
chmod +x helpers/mount.pnfs
mount -t overlay -o lowerdir=helpers:/usr/sbin overlay /usr/sbin
mount -t overlay -o lowerdir=/tmp,upperdir=upper,workdir=work overlay /tmp
echo '/run/tmp/direct -fstype=pnfs,retry=0,port=${port} ${source}' >direct.map
echo 'key -fstype=pnfs,retry=0,port=${port} ${source}' >indirect.map
printf '/- /run/tmp/direct.map\\n/run/tmp/indirect /run/tmp/indirect.map\\n' >master
setsid automount --foreground /run/tmp/master >&2 &
until [ "$(grep -c ' autofs ' /proc/mounts)" = 2 ]; do kill -0 $!; sleep 0.1; done

echo "direct: $(cat direct/hello)"
echo "indirect: $(cat indirect/key/hello)"
echo "session leaders: $(ps -eo pid=,sid=,args= | awk '$3 == "pnfs-mount" && $1 == $2' | wc -l)"
while grep -q fuse.pnfs-mount /proc/mounts; do kill -USR1 $!; sleep 0.5; done
until [ "$(grep -c unmounted /run/pnfs-mount/pnfs-mount.log)" = 2 ]; do sleep 0.1; done
echo expired

echo '${source} /run/tmp/direct pnfs retry=0,port=${port}' >fstab
mount -a -T fstab
echo "mounts after mount -a: $(grep -c fuse.pnfs-mount /proc/mounts)"
echo "OOM score: $(cat /proc/$(pgrep -n -f '^pnfs-mount ')/oom_score_adj)"
umount direct
kill $!`;

t.test('automount mounts on first use, and unmounts when idle', async (t) => {
  const sandbox = await useSandbox(t);
  await sandbox.writeFile('hello', 'served');
  const target = `${sandbox.host}:${sandbox.port}${sandbox.exportPath}`;
  const { stdout, stderr } = await attempt(LAB, ['client', target, script(sandbox)], {
    timeout: 240_000,
    killSignal: 'SIGTERM',
  });
  const byHand = 'mounts after mount -a: 1\nOOM score: -900\n';
  t.equal(stdout, `direct: served\nindirect: served\nsession leaders: 2\nexpired\n${byHand}`, 'both kinds of map', {
    stderr,
  });
});
