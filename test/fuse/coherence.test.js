/** What a reader that has a file open sees of another client's changes, through the kernel's caches. */
import { readFileSync } from 'node:fs';
import t from 'tap';
import { useMount } from '../support/mount.js';
import { O_RDWR, Seek, useApplication } from '../support/posix/application.js';
import { eventually, run } from '../support/process.js';
import { useSandbox } from '../support/sandbox.js';

const ROUNDS = 20;
const sandbox = await useSandbox(t, { delegations: true });
const writer = await useApplication(t, (await useMount(t, sandbox.source, sandbox.mountOptions)).dir);

/**
 * A process that runs only when the daemon has nothing to do. Whatever the daemon sends just after a reply then
 * reaches the kernel before the reply has been acted on, as it does now and then on a busy machine.
 */
async function useSlowReader(t, options) {
  const mount = await useMount(t, sandbox.source, [sandbox.mountOptions, options]);
  const reader = await useApplication(t, mount.dir);
  const [, cpu] = /^Cpus_allowed_list:\s*(\d+)/m.exec(readFileSync('/proc/self/status', 'utf8'));
  for (const pid of [mount.pid, reader.pid]) await run('taskset', ['--all-tasks', '-cp', cpu, String(pid)]);
  await run('chrt', ['--idle', '-p', '0', String(reader.pid)]);
  return { mount, reader };
}

const TEXT_BY_CHANGE = {
  grows: (round) => String(round % 10).repeat(round + 1),
  shrinks: (round) => String(round % 10).repeat(ROUNDS + 1 - round),
  'keeps its size': (round) => String(round).padStart(8),
};

t.test('with no attribute cache, the first call after a change sees it', async (t) => {
  const { reader } = await useSlowReader(t, 'noac');
  const read = async (fd) => String(await reader.pread(fd, 100, 0));

  async function check(name, textOf, look, { expect = (text) => text, afterWrite } = {}) {
    const texts = Array.from({ length: ROUNDS + 1 }, (_, round) => textOf(round));
    const seen = [];
    let fd;
    for (const text of texts) {
      await writer.writeFile(name, text);
      await afterWrite?.(name);
      // An open for writing gets no delegation.
      fd ??= await reader.open(name, O_RDWR);
      seen.push(await look(fd));
    }
    t.same(seen, texts.map(expect), name);
  }

  for (const [change, textOf] of Object.entries(TEXT_BY_CHANGE)) {
    await check(`read of a file that ${change}`, textOf, read);
    await check(`fstat and read of a file that ${change}`, textOf, (fd) => reader.fstat(fd).then(() => read(fd)));
    await check(`the end of a file that ${change}`, textOf, (fd) => reader.lseek(fd, 0, Seek.end), {
      expect: (text) => text.length,
    });
  }
  await check('read of a file that keeps its size and its time', TEXT_BY_CHANGE['keeps its size'], read, {
    afterWrite: (name) => writer.utimens(name, [1, 0], [1, 0]),
  });
});

t.test('the first read after a recall sees what the recall was for', async (t) => {
  const { mount, reader } = await useSlowReader(t, 'actimeo=600');
  const held = async () => (await mount.status()).state.delegations;
  const seen = [];
  for (let round = 0; round < ROUNDS; round++) {
    const name = `lent ${round}`;
    await sandbox.writeFile(name, 'old');
    await reader.readFile(name);
    const fd = await reader.open(name);
    const delegations = await held();
    await writer.writeFile(name, 'newer');
    await eventually('the delegation to go', async () => (await held()) === 0);
    seen.push([delegations, String(await reader.pread(fd, 10, 0))]);
  }
  t.same(seen, Array(ROUNDS).fill([1, 'newer']));
});
