/** Against the sandbox: how operations on names grow with metadata servers. */
import { startMount } from '../../test/support/mount.js';
import { run } from '../../test/support/process.js';
import { startSandbox } from '../../test/support/sandbox.js';
import { alternate, ratioRow, timed } from '../measure.js';

const PROCESSES = 16;

/** Calls a second for each server: low enough that two cores can drive four of them and the client at once. */
const RATE = { names: 200, listing: 25 };
const NAMES = { created: 96, lookedUp: 192, listed: 1000 };

/** Replies this small make a listing of a moderate directory take many calls. */
const REPLY_BYTES = 8192;

/** Runs `command` for `count` numbers, shared out among processes. In it, `$p` is the process and `$n` the number. */
function inProcesses(cwd, processes, count, command) {
  const loop = `n=$p; while [ $n -le ${count} ]; do ${command} || echo failed; n=$((n + ${processes})); done`;
  return run('sh', ['-c', `for p in $(seq ${processes}); do (${loop}) & done; wait`], { cwd }).then((output) => {
    if (output !== '') throw new Error(`${command} failed in ${cwd}`);
  });
}

function sidesOf(sandbox, mount) {
  let made = 0;

  /** Each sample has a directory of its own, so that nothing comes from a cache. */
  async function sample({ count, rate, files = 0, subdirectories = 0 }, work) {
    const name = `d${made++}`;
    const each = (length, make) => Promise.all(Array.from({ length }, (_, index) => make(`${name}/${index + 1}`)));
    await sandbox.limitCalls('*', Infinity);
    await sandbox.makeDirectory(name);
    await each(files, (path) => sandbox.writeFile(path, ''));
    await each(subdirectories, (path) => sandbox.makeDirectory(path));
    // Layouts are got once for a directory, however many names it will have.
    await inProcesses(mount.path(name), 1, Math.max(1, subdirectories), `[ ! -e ${subdirectories ? '$n/' : ''}none ]`);
    await sandbox.limitCalls('*', rate);
    return { value: count / (await timed(() => work(mount.path(name)))).seconds };
  }

  const create = (processes, subdirectories) => () =>
    sample({ count: NAMES.created, rate: RATE.names, subdirectories }, (cwd) =>
      inProcesses(cwd, processes, NAMES.created, `true > ${subdirectories ? '$p/' : ''}$n`),
    );
  return {
    create: create(PROCESSES, 0),
    createAlone: create(1, 0),
    createApart: create(PROCESSES, PROCESSES),
    lookUp: () =>
      sample({ count: NAMES.lookedUp, rate: RATE.names, files: NAMES.lookedUp }, (cwd) =>
        inProcesses(cwd, PROCESSES, NAMES.lookedUp, '[ -e $n ]'),
      ),
    list: () =>
      sample({ count: NAMES.listed, rate: RATE.listing, files: NAMES.listed }, async (cwd) => {
        const lines = (await run('ls', ['-U'], { cwd })).split('\n').length - 1;
        if (lines !== NAMES.listed) throw new Error(`${cwd} lists ${lines} names`);
      }),
  };
}

export async function measure({ pairs }) {
  const stops = [];
  async function cluster(layouts) {
    const sandbox = await startSandbox({ layouts, maxIo: REPLY_BYTES });
    stops.push(sandbox.stop);
    const mount = await startMount(sandbox.source, sandbox.mountOptions);
    stops.push(mount.stop);
    return sidesOf(sandbox, mount);
  }

  try {
    const [four, one] = [await cluster([{ kind: 'metastripe' }]), await cluster([])];
    const take = (...sides) => alternate(pairs, sides, { warmUp: false });
    const row = (work, samples, against = { baseline: 'one server', target: { atLeast: 3 } }) =>
      ratioRow({ work: `${work}, 4 metadata servers`, unit: 'names/s', ...against }, ...samples);
    const [together, onOne, alone] = await take(four.create, one.create, four.createAlone);
    return [
      row('Creates in one directory, 16 processes', [together, onOne]),
      // The kernel lets one creation at a time into a directory, so more processes gain nothing there.
      row('Creates in one directory, 16 processes', [together, alone], { baseline: 'one process' }),
      row('Creates in 16 directories, 16 processes', await take(four.createApart, one.createApart)),
      row('Lookups in one directory, 16 processes', await take(four.lookUp, one.lookUp)),
      row('Listing one directory', await take(four.list, one.list)),
    ];
  } finally {
    for (const stop of stops.reverse()) await stop();
  }
}
