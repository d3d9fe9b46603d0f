/** A write that has passed its gate does not reach storage after its permit has run out. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { cleanEnv, eventually, run } from '../support/process.js';
import { KiB, NAA, open, useDirectory, useFinder, useTarget } from './support.js';

const PERMIT_MS = 300;

const moduleAt = (path) => JSON.stringify(new URL(`../../dist/${path}`, import.meta.url).href);

/** Runs `body`, which stops itself at the worst moment, and lets it go on once its permit is over. Gives its output. */
async function runStopped(t, body, env = {}) {
  const script = `
    let until;
    const gate = () => {
      if (until !== undefined) throw new Error('the gate has closed');
      until = performance.now() + ${PERMIT_MS};
      return { remainingMs: () => until - performance.now() };
    };
    const data = Buffer.alloc(4096, 'late');
    const report = (write) => write.then(() => 'written', (error) => error.message).then(console.log);
    ${body}
    process.exit();`;
  const child = spawn(process.execPath, ['--input-type=module', '-e', script], { env: { ...cleanEnv, ...env } });
  t.teardown(() => child.kill('SIGKILL'));
  let output = '';
  for (const stream of [child.stdout, child.stderr])
    stream.on('data', (text) => {
      output += text;
    });
  const ended = once(child, 'close');
  await eventually('the stop', () => /\) T /.test(readFileSync(`/proc/${child.pid}/stat`, 'utf8')));
  await sleep(PERMIT_MS + 50);
  child.kill('SIGCONT');
  await ended;
  return output.trim();
}

/** Stops the process on the threshold of its first positioned write. */
const STOP_BEFORE_PWRITE = `
  #include <signal.h>
  #include <sys/syscall.h>
  #include <unistd.h>
  ssize_t pwrite64(int fd, const void *data, size_t length, off64_t offset) {
    static int calls;
    if (calls++ == 0) raise(SIGSTOP);
    return syscall(SYS_pwrite64, fd, data, length, offset);
  }`;

t.test('a process that is stopped just before the system call does not write to a local disk', async (t) => {
  const directory = useDirectory(t);
  const [path, shim] = [join(directory, 'disk.img'), join(directory, 'stop.so')];
  writeFileSync(path, Buffer.alloc(4 * KiB));
  await run('cc', ['-D_GNU_SOURCE', '-shared', '-fPIC', '-o', shim, '-x', 'c', '-'], { input: STOP_BEFORE_PWRITE });
  const body = `
    const { LocalDrive } = await import(${moduleAt('storage/local/local-drive.js')});
    const { diskHelper } = await import(${moduleAt('native/disk.js')});
    const options = { path: ${JSON.stringify(path)}, kind: 'image', access: 'write', ioTimeoutMs: 60_000 };
    await report((await LocalDrive.open(options, diskHelper())).write(0, data, gate));`;
  t.equal(await runStopped(t, body, { LD_PRELOAD: shim }), 'the gate has closed');
  t.same(readFileSync(path), Buffer.alloc(4 * KiB));
});

t.test('nor, if it is stopped just before it sends, to an iSCSI target', async (t) => {
  const { lun, bytes, count } = await useTarget(t);
  const body = `
    const { Socket } = await import('node:net');
    const { DiskFinder } = await import(${moduleAt('storage/finder.js')});
    const { Initiator } = await import(${moduleAt('storage/iscsi/initiator.js')});
    const { silentLogger: log } = await import(${moduleAt('support/log.js')});
    const shared = { ioTimeoutMs: 60_000, log };
    const sources = { devices: [], luns: [${JSON.stringify(lun)}], root: ${JSON.stringify(useDirectory(t))} };
    const finder = new DiskFinder({ ...shared, ...sources, initiator: new Initiator(shared) });
    const value = Buffer.from('${NAA.value.toString('hex')}', 'hex');
    const disk = await finder.openByDesignator({ codeSet: ${NAA.codeSet}, type: ${NAA.type}, value }, 1n);
    const { uncork } = Socket.prototype;
    Socket.prototype.uncork = function () {
      if (until !== undefined) {
        Socket.prototype.uncork = uncork;
        process.kill(process.pid, 'SIGSTOP');
      }
      uncork.call(this);
    };
    await report(disk.write(0, data, gate));`;
  t.equal(await runStopped(t, body), 'the gate has closed');
  t.equal(count('write'), 0);
  t.notOk(bytes.includes('late'));
});

t.test(
  'an unanswered iSCSI write is left alone while its permit is renewed, and withdrawn when it is not',
  async (t) => {
    const { lun, server } = await useTarget(t);
    const disk = await useFinder(t, { luns: [lun] }).openByDesignator(NAA, 1n);
    await disk.write(0, Buffer.alloc(512), open);
    let remainingMs = 5000;
    let reviews = 0;
    const permit = {
      remainingMs() {
        reviews++;
        return remainingMs;
      },
    };
    const gate = () => {
      if (remainingMs === 0) throw new Error('the gate has closed');
      return permit;
    };
    server.resetCounters();
    server.setFrozen(true);
    const refused = t.rejects(disk.write(0, Buffer.alloc(512), gate), /the gate has closed/);
    await eventually('several reviews', () => reviews > 3);
    t.equal(server.counters.connections, 0);
    remainingMs = 0;
    await eventually('a new connection', () => server.counters.connections > 0);
    server.setFrozen(false);
    await refused;
    await t.resolves(disk.flush(), 'the earlier write does not count as lost');
  },
);

t.test('a withdrawn write does not hide that the target was away for long enough to restart', async (t) => {
  const { lun, server } = await useTarget(t);
  const disk = await useFinder(t, { luns: [lun] }).openByDesignator(NAA, 1n);
  await disk.write(0, Buffer.alloc(512), open);
  let isAdmitted = false;
  const gate = () => {
    if (isAdmitted) throw new Error('the gate has closed');
    isAdmitted = true;
    const until = performance.now() + PERMIT_MS;
    return { remainingMs: () => until - performance.now() };
  };
  server.resetCounters();
  server.setFrozen(true);
  const refused = t.rejects(disk.write(512, Buffer.alloc(512), gate), /the gate has closed/);
  await eventually('a new connection', () => server.counters.connections > 0);
  const wallClock = Date.now;
  t.capture(Date, 'now', () => wallClock() + 10_000);
  server.setFrozen(false);
  await refused;
  await t.rejects(disk.flush(), /may have lost writes/);
});
