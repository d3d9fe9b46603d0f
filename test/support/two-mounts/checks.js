/**
 * What one mount must see of another, and one user of another.
 *
 * A check is `{ name, run({ a, b, start, directories }) }`. `a` and `b` are processes in one new directory, as each mount
 * shows it, and `start(user)` gives another beside `a`. It runs only where everything that it `needs` is at hand.
 */
import { Application } from '../posix/application.js';
import { lockChecks } from './locks.js';
import { nameChecks } from './names.js';
import { userChecks } from './users.js';

const CHECKS = [...nameChecks, ...lockChecks, ...userChecks];

/** The options of the first mount, and what each set brings. */
export const KINDS_OF_MOUNT = [
  { name: 'one user', options: [], has: [] },
  { name: 'allow_other', options: ['allow_other'], has: ['users', 'server alone'] },
  { name: 'default_permissions', options: ['allow_other,default_permissions'], has: ['users', 'kernel checks'] },
];

/** `has` lists what the mounts and their server offer. */
export async function runTwoMountChecks(t, mounts, has) {
  const started = [];
  async function startIn(directory, user) {
    started.push(await Application.start(directory, user));
    return started.at(-1);
  }
  for (const [index, { name, needs = [], run }] of CHECKS.entries()) {
    if (!needs.every((need) => has.includes(need))) continue;
    const folder = `check-${index}-${process.hrtime.bigint()}`;
    const directories = mounts.map((mount) => mount.path(folder));
    const check = async () => {
      await (await startIn(mounts[0].dir)).mkdir(folder, 0o777);
      const [a, b] = [await startIn(directories[0]), await startIn(directories[1])];
      await run({ a, b, directories, start: (user) => startIn(directories[0], user) });
    };
    const failure = await check().catch((error) => error);
    await Promise.all(started.splice(0).map((app) => app.kill()));
    t.ok(failure === undefined, name, { failure: failure?.stack });
  }
}
