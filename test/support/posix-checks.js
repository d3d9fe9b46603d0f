/**
 * The one table of POSIX checks. Every check passes on a local directory, which proves the check.
 *
 * A check is `{ name, run(app, { another, directory }) }`, and starts in an empty directory of its own. It may name a
 * feature that it `needs`. Where that is lacking, its `otherwise`, if any, shows that the lack is reported properly.
 */
import { Application } from './posix/application.js';
import { attributeChecks } from './posix/attributes.js';
import { dataChecks } from './posix/data.js';
import { lockChecks } from './posix/locks.js';
import { nameChecks } from './posix/names.js';
import { userChecks } from './posix/users.js';

const ONE_USER_CHECKS = [...nameChecks, ...dataChecks, ...attributeChecks, ...lockChecks];
const CHECKS = [...ONE_USER_CHECKS, ...userChecks];

const IS_ROOT = process.geteuid() === 0;

/** The mount options that the checks expect. Only root can act as several users. */
export const POSIX_MOUNT_OPTIONS = ['smallfile=0', ...(IS_ROOT ? ['allow_other'] : [])];

/** What NFSv4.1 lacks. */
export const NFS42_FEATURES = ['fallocate', 'holes', 'xattrs'];

async function runIn(directory, check) {
  const started = [];
  const another = async (user) => {
    const app = await Application.start(directory, user);
    started.push(app);
    return app;
  };
  try {
    await check(await another(), { another, directory });
  } finally {
    await Promise.all(started.map((app) => app.kill()));
  }
}

/** Runs the table in a new folder of `directory`, one assertion a check. `lacks` names the features that are missing. */
export async function runPosixChecks(t, directory, { lacks = [], severalUsers = IS_ROOT } = {}) {
  const unknown = lacks.filter((feature) => !CHECKS.some(({ needs }) => needs === feature));
  if (unknown.length > 0) throw new Error(`no check needs ${unknown.join(' or ')}`);
  const checks = severalUsers ? CHECKS : ONE_USER_CHECKS;
  const home = `${directory}/posix-${process.hrtime.bigint()}`;
  const maker = await Application.start(directory);
  try {
    await maker.mkdir(home);
    for (const [index, { name, needs, run, otherwise }] of checks.entries()) {
      const [title, check] = lacks.includes(needs) ? [`without ${needs}, refused: ${name}`, otherwise] : [name, run];
      if (check === undefined) continue;
      await maker.mkdir(`${home}/${index}`, 0o777);
      const failure = await runIn(`${home}/${index}`, check).catch((error) => error);
      t.ok(failure === undefined, title, { failure: failure?.stack });
    }
  } finally {
    await maker.kill();
  }
}

/** After the checks: their data went by `path`, but for a little that only the server can write, as to setuid files. */
export async function tookPath(t, mount, path) {
  const { bytes, fallbacks } = await mount.status();
  for (const [direction, byPath] of Object.entries(bytes)) {
    const all = Object.values(byPath).reduce((sum, count) => sum + count);
    t.ok(byPath[path] > 0.99 * all, `${direction} by ${path}`, { bytes, fallbacks });
  }
}
