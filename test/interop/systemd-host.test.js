/** A host with systemd as PID 1, from `setup` through a boot to a poweroff. */
import '../support/isolated.js';
import { readFileSync } from 'node:fs';
import { basename } from 'node:path';
import t from 'tap';
import { AWKWARD } from '../deploy/support.js';
import { eventually, run } from '../support/process.js';
import { useSandbox } from '../support/sandbox.js';
import { PACKAGE, useHost } from '../support/systemd.js';

const [sandbox, late] = await Promise.all(
  [1, 2].map(() => useSandbox(t, { layouts: [{ kind: 'flexfiles' }], graceSeconds: 1 })),
);
for (const server of [sandbox, late]) await server.writeFile('hello', 'served', { mode: 0o644 });
const options = sandbox.mountOptions.join();
const { source } = sandbox;

const host = await useHost(t);
const SILENT = { code: 0, stdout: '', stderr: '' };
const AS_NOBODY = 'setpriv --reuid=65534 --regid=65534 --clear-groups';
const HAND = `/mnt/${AWKWARD} é`;

const show = (unit, property) => host.output('systemctl show --value --property="$2" -- "$1"', unit, property);
const daemonOf = async (dir) => JSON.parse(await host.output('pnfs-mount status "$1" --json', dir)).pid;
const unitOf = (pid) => host.output('ps -o unit= -p "$1"', String(pid));
const saved = async (name) => String(await sandbox.readFile(name));

/** It stands for the network, and notes what still needs that as it stops. */
const NETWORK = `[Unit]
DefaultDependencies=no
After=local-fs.target
Before=network.target shutdown.target
Wants=network.target
Conflicts=shutdown.target
[Service]
Type=oneshot
RemainAfterExit=yes
ExecStart=/bin/true
ExecStop=/bin/sh -c 'pgrep -af "^pnfs-" >/var/left-running; findmnt -nt fuse.pnfs-mount >/var/left-mounted; exit 0'
[Install]
WantedBy=multi-user.target
`;

/** A service that takes its time to stop, and only then writes. */
const checkpointer = (dir, name, needs) => `[Unit]
${needs}
[Service]
Type=oneshot
RemainAfterExit=yes
ExecStart=/bin/true
ExecStop=/bin/sh -c 'sleep 1; echo last >${dir}/${name}'
`;

t.test('setup, and fstab at the next boot', async (t) => {
  await host.boot();
  t.match(await host.shell(`node ${PACKAGE}/bin/pnfs-mount.js setup; systemctl daemon-reload`), {
    code: 0,
    stderr: /^$/,
  });
  host.write('etc/systemd/system/network.service', NETWORK);
  await host.output('systemctl enable network.service; mkdir -p /mnt/user /mnt/plain "$1"', HAND);
  const lines = [
    `${source} /mnt/boot pnfs ${options} 0 0`,
    `${source}\t/mnt/with\\040space\tfuse.pnfs-mount\t_netdev,${options}`,
    `${late.source} /mnt/bg pnfs bg,${late.mountOptions} 0 0`,
    `${source} /mnt/user pnfs noauto,user,${options} 0 0`,
  ];
  host.write('etc/fstab', lines.join('\n'));
  await host.powerOff();
  await late.kill('mds');

  await host.boot();
  for (const dir of ['/mnt/boot', '/mnt/with space']) {
    t.equal(await host.output(`${AS_NOBODY} cat "$1/hello"`, dir), 'served', `${dir} serves every user`);
  }
  t.equal(await unitOf(await daemonOf('/mnt/boot')), 'mnt-boot.mount');
  t.match(await show('mnt-boot.mount', 'After'), /network-online.target/, 'it needs no _netdev');
  t.equal(await show('mnt-boot.mount', 'RequiredBy'), 'remote-fs.target');
  t.equal(await show('mnt-user.mount', 'ActiveState'), 'inactive');
});

t.test('with bg, the boot does not wait, and the unit does', async (t) => {
  t.equal(await show('mnt-bg.mount', 'ActiveState'), 'activating');
  t.equal(await show('mnt-bg.mount', 'TimeoutUSec'), 'infinity');
  await late.restart();
  t.equal(await host.output('systemctl is-system-running --wait'), 'running');
  t.equal(await host.output('cat /mnt/bg/hello'), 'served');
});

t.test('bg in a mount unit of its own waits too', async (t) => {
  const unit = `[Mount]\nWhat=${late.source}\nWhere=/mnt/unit\nType=pnfs\nOptions=_netdev,bg,${late.mountOptions}\n`;
  host.write('etc/systemd/system/mnt-unit.mount', unit);
  await host.output('umount /mnt/bg');
  await late.kill('mds');
  const started = host.shell('systemctl start mnt-unit.mount');
  await eventually('a first try', async () => /Trying again/.test(await host.output('journalctl -u mnt-unit.mount')));
  await late.restart();
  t.strictSame(await started, SILENT);
  t.equal(await host.output('cat /mnt/unit/hello'), 'served');
});

t.test('a user line needs a mount point that the user owns', async (t) => {
  t.match(await host.shell(`${AS_NOBODY} mount /mnt/user`), { code: 32, stderr: /a mount point that they own/ });
  const line = `chown nobody /mnt/user; ${AS_NOBODY} sh -ec 'mount /mnt/user; cat /mnt/user/hello; umount /mnt/user'`;
  t.strictSame(await host.shell(line), { ...SILENT, stdout: 'served' });
});

t.test('a mount by hand outlives the service that made it', async (t) => {
  host.write('root/mount', 'pnfs-mount "$1" "$(echo /mnt/a,*)" -o "$2"; mount -t pnfs -o "$2" "$1" /mnt/plain');
  t.strictSame(await host.login('sh -e /root/mount "$@"', source, options), SILENT);
  for (const dir of [HAND, '/mnt/plain']) {
    t.equal(await host.output('cat "$1/hello"', dir), 'served');
    const scope = await unitOf(await daemonOf(dir));
    const unit = await host.output('systemd-escape --path --suffix=mount "$1"', dir);
    t.match(scope, /^pnfs-mount-\d+\.scope$/);
    t.match(await show(unit, 'After'), scope);
    t.match(await show(unit, 'After'), /network-online.target/);
    t.match(await show(scope, 'After'), /network.target/);
  }
  const scope = await unitOf(await daemonOf(HAND));
  await host.output('umount "$1"', HAND);
  await eventually('the scope to go', async () => (await show(scope, 'LoadState')) === 'not-found');
  t.match(await host.shell('pnfs-mount "$1/absent" "$2" -o "$3"', source, HAND, options), { code: 32 });
  t.notMatch(await host.output('cat /run/mount/utab'), /touch/, 'neither mount has left its mark');
});

t.test('so does one with drop_privileges', async (t) => {
  const line = 'mkdir /mnt/dropped; mount -t fuse.pnfs-mount -o "drop_privileges,$2" "$1" /mnt/dropped';
  t.strictSame(await host.login(line, source, options), SILENT);
  t.equal(await host.output('cat /mnt/dropped/hello'), 'served');
  const daemon = await daemonOf('/mnt/dropped');
  t.match(await host.output('cat /proc/$1/status', String(daemon)), /^CapPrm:\s+0+$/m);
  const scope = await unitOf(daemon);
  t.match(scope, /^pnfs-mount-\d+\.scope$/);
  t.match(await show('mnt-dropped.mount', 'After'), scope);
  t.match(await show(scope, 'After'), /network.target/);
});

t.test("and an ordinary user's, where their own systemd outlasts the caller", async (t) => {
  // What Debian's dbus-user-session has, and the lab's root lacks.
  host.write('etc/systemd/user/dbus.socket', '[Socket]\nListenStream=%t/bus\n');
  const bus = '/usr/bin/dbus-daemon --session --address=systemd: --nofork --nopidfile --systemd-activation';
  host.write('etc/systemd/user/dbus.service', `[Unit]\nRequires=dbus.socket\n[Service]\nExecStart=${bus}\n`);
  host.write(
    'etc/systemd/system/user@.service.d/runtime.conf',
    '[Service]\nEnvironment=XDG_RUNTIME_DIR=/run/user/%i\n',
  );
  await host.output(`useradd --uid 1500 --create-home ann; install -d -o ann /mnt/ann
    systemctl --global add-wants sockets.target dbus.socket 2>&1; systemctl daemon-reload; systemctl start user@1500`);
  const AS_ANN = 'setpriv --reuid=1500 --regid=1500 --clear-groups env XDG_RUNTIME_DIR=/run/user/1500 HOME=/home/ann';
  const mountBy = async (caller) => {
    const line = `${caller} --quiet --wait --pipe --collect pnfs-mount "$1" /mnt/ann -o "$2"`;
    t.strictSame(await host.shell(line, source, options), SILENT);
    t.equal(await host.output(`${AS_ANN} cat /mnt/ann/hello`), 'served', 'it outlives the service that made it');
    const cgroups = await host.output('cat /proc/$(pgrep -u ann -x pnfs-keeper)/cgroup');
    t.match(cgroups, /user@1500\.service\/.*pnfs-mount-\d+\.scope$/m);
    await host.output(`${AS_ANN} fusermount3 -u /mnt/ann; while pgrep -u ann -x pnfs-keeper; do sleep 0.1; done`);
  };
  await mountBy(`${AS_ANN} systemd-run --user`);

  const unit =
    'pnfs-mount "$1" /mnt/ann -o "$2"; ps -o unit= -p $(pgrep -u ann -x pnfs-keeper); fusermount3 -u /mnt/ann';
  host.write('home/ann/mount', unit);
  const stayed = 'systemd-run --uid=ann --unit=caller --quiet --wait --pipe --collect sh -e /home/ann/mount "$@"';
  t.equal(await host.output(stayed, source, options), 'caller.service', 'elsewhere a logout must not end it');
  host.write('var/lib/systemd/linger/ann', '');
  await mountBy('systemd-run --uid=ann');
});

t.test("a unit of one's own, in which systemd listens only to the main process", async (t) => {
  const start = 'mkdir /mnt/own; systemd-run --quiet --unit=own --service-type=notify -p TimeoutStartSec=60 "$@"';
  t.strictSame(await host.shell(start, 'pnfs-mount', '--foreground', source, '/mnt/own', '-o', options), SILENT);
  t.equal(await show('own', 'NotifyAccess'), 'main');
  t.equal(await host.output('cat /mnt/own/hello; systemctl stop own'), 'served');
});

t.test('the template unit never shows the bare directory', async (t) => {
  const conf = [
    `PNFS_MOUNT_SOURCE=${late.source}`,
    'PNFS_MOUNT_DIR=/mnt/data',
    `PNFS_MOUNT_OPTIONS=${late.mountOptions}`,
  ];
  host.write('etc/pnfs-mount/data.conf', conf.join('\n'));
  const refusesWrites = async (when) =>
    t.match(await host.shell('echo lost >/mnt/data/file'), { stderr: /not connected/ }, when);
  await host.output('umount /mnt/unit; systemctl start pnfs-mount@data; cat /mnt/data/hello');
  await host.output('systemctl stop pnfs-mount@data');
  await refusesWrites('after a stop');

  await late.kill('mds');
  await host.output('systemctl start --no-block pnfs-mount@data');
  await eventually('the wait', async () => /^Waiting/.test(await show('pnfs-mount@data', 'StatusText')));
  await refusesWrites('while it waits for its server');
  await late.restart();
  t.equal(await host.output('systemctl start pnfs-mount@data; cat /mnt/data/hello'), 'served');
  t.equal(await host.output('systemctl stop pnfs-mount@data; umount /mnt/data; ls -A /mnt/data'), '');

  host.write(
    'etc/pnfs-mount/data.conf',
    conf.join('\n').replace(late.source, source).replace(late.mountOptions, options),
  );
  await host.output('systemctl start pnfs-mount@data');
});

t.test('an upgrade and a crash, under services that keep a file open', async (t) => {
  const dirs = ['/mnt/boot', '/mnt/plain', '/mnt/data'];
  const daemons = () => Promise.all(dirs.map(daemonOf));
  const units = async () => Promise.all((await daemons()).map(unitOf));
  const append =
    'exec 3>"$1/log-$(basename "$1")"; n=0; until [ -e /run/enough ]; do echo $((n += 1)) >&3; sleep 0.02; done; echo $n';
  const writers = dirs.map((dir) => host.shell(append, dir));
  const [before, unitsBefore] = [await daemons(), await units()];

  // As npm does it: the old files go, and new ones come.
  await host.output(
    `cd ${PACKAGE}; for part in dist native-helpers; do cp -a $part new; rm -r $part; mv new $part; done`,
  );
  await host.output('pnfs-mount setup; systemctl daemon-reload; pnfs-mount restart --all');
  const upgraded = await daemons();
  t.strictSame(
    upgraded.filter((pid) => before.includes(pid)),
    [],
    'every daemon is new',
  );
  await host.output('systemctl reload pnfs-mount@data');
  t.not(await daemonOf('/mnt/data'), upgraded[2], 'a reload restarts it too');
  await host.output('kill -KILL "$@"', ...(await daemons()).map(String));
  for (const dir of dirs) await host.output('touch "$1/after"', dir);
  await eventually('status to answer', () => daemons().catch(() => false));

  t.strictSame(await units(), unitsBefore, 'successors stay in the unit');
  const keepers = await host.output('ps -o unit= -C pnfs-keeper');
  t.strictSame(
    keepers
      .split(/\s+/)
      .filter((unit) => unitsBefore.includes(unit))
      .sort(),
    unitsBefore.toSorted(),
    'with their keepers',
  );
  t.equal(await show('pnfs-mount@data', 'NRestarts'), '0');
  await host.output('touch /run/enough');
  for (const [index, { code, stdout }] of (await Promise.all(writers)).entries()) {
    const lines = Array.from({ length: Number(stdout) }, (_, n) => `${n + 1}\n`).join('');
    t.ok(code === 0 && lines !== '', `the writer in ${dirs[index]} saw no error`);
    t.equal(await saved(`log-${basename(dirs[index])}`), lines);
  }
});

t.test('at poweroff, a service that writes as it stops loses nothing', async (t) => {
  const users = {
    'by-fstab': ['/mnt/boot', 'RequiresMountsFor=/mnt/boot'],
    'by-hand': ['/mnt/plain', 'RequiresMountsFor=/mnt/plain'],
    'by-dropped': ['/mnt/dropped', 'RequiresMountsFor=/mnt/dropped'],
    'by-template': ['/mnt/data', 'Requires=pnfs-mount@data.service\nAfter=pnfs-mount@data.service'],
  };
  for (const [name, [dir, needs]] of Object.entries(users)) {
    host.write(`etc/systemd/system/${name}.service`, checkpointer(dir, name, needs));
  }
  await host.output('systemctl daemon-reload; systemctl start "$@"', ...Object.keys(users));
  await host.powerOff();
  for (const name of Object.keys(users)) t.equal(await saved(name), 'last\n', name);
  for (const file of ['left-running', 'left-mounted']) {
    t.equal(readFileSync(host.path(`var/${file}`), 'utf8'), '', `nothing is ${file} when the network stops`);
  }
  const journal = await run('journalctl', [`--directory=${host.path('var/log/journal')}`, '--output=cat']);
  t.notMatch(journal, /ordering cycle|Failed unmounting \S*mnt|Killing process/);
});
