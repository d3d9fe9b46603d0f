/** Work whose cost should grow no faster than its size. Each runs on a fresh mount, and gives its time in seconds. */
import { startMount } from './mount.js';
import { run } from './process.js';

const LIMIT_MS = 600_000;

const OPEN_ALL = `
  const fs = require('node:fs');
  const [directory, count] = process.argv.slice(1);
  const startedAt = performance.now();
  const descriptors = Array.from({ length: count }, (_, index) => fs.openSync(directory + '/' + (index + 1), 'r'));
  for (const fd of descriptors) fs.closeSync(fd);
  console.log((performance.now() - startedAt) / 1000);`;

/** The files are made on the server, once for each count, before any client has seen their directory. */
async function withFiles(lab, count, use) {
  const name = `scale-${count}`;
  const make = `mkdir ${name} && cd ${name} && seq ${count} | xargs touch`;
  await lab.exec(`test -d ${name} || { ${make}; }`, { timeout: LIMIT_MS });
  const mount = await startMount(lab.source);
  try {
    return await use(mount.path(name));
  } finally {
    await mount.stop();
  }
}

export const timeListing = (lab, entries) =>
  withFiles(lab, entries, async (directory) => {
    const startedAt = performance.now();
    const listed = await run('bash', ['-c', 'ls -lnU "$0" | grep -c ^-', directory], { timeout: LIMIT_MS });
    if (Number(listed) !== entries) throw new Error(`${Number(listed)} of ${entries} entries were listed`);
    return (performance.now() - startedAt) / 1000;
  });

export const timeOpenFiles = (lab, files) =>
  withFiles(lab, files, async (directory) =>
    Number(await run(process.execPath, ['-e', OPEN_ALL, directory, String(files)], { timeout: LIMIT_MS })),
  );
