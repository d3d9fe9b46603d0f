import t from 'tap';
import { useMount } from '../support/mount.js';
import { O_APPEND, useApplication } from '../support/posix/application.js';
import { seeded } from '../support/random.js';
import { useSandbox } from '../support/sandbox.js';

t.test("a read straight after an append sees the other client's bytes, and ours behind them", async (t) => {
  const sandbox = await useSandbox(t, {});
  const app = await useApplication(t, (await useMount(t, sandbox.source, sandbox.mountOptions)).dir);
  const random = seeded('appends');
  let log = Buffer.alloc(0);
  await app.writeFile('log', log);
  for (let round = 0; round < 20; round++) {
    const [theirs, ours] = [random.bytes(5000), random.bytes(random.pick([10, 20_000]))];
    await sandbox.writeFile('log', theirs, { offset: log.length });
    log = Buffer.concat([log, theirs, ours]);
    const fd = await app.create('log', 0o644, O_APPEND);
    await app.write(fd, ours);
    t.ok(log.equals(await app.pread(fd, log.length + 1, 0)), `round ${round}`);
    await app.close(fd);
  }
});
