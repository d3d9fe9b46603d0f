/**
 * The model test: workers make random calls through two mounts of a sandbox, and compare each result with a reference,
 * while faults strike. The seed fixes the calls and the faults. How they interleave is left to chance.
 */
import { deepStrictEqual } from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { allEnded, Condition } from '../../dist/support/async.js';
import { KiB } from './data-checks.js';
import { Bystanders } from './model/bystanders.js';
import { Saboteur } from './model/faults.js';
import { Link } from './model/link.js';
import { Worker } from './model/worker.js';
import { startMount } from './mount.js';
import { Application } from './posix/application.js';
import { eventually } from './process.js';
import { seeded } from './random.js';
import { startSandbox } from './sandbox.js';

const stripeUnit = 64 * KiB;

/** Linux's server: it waits one second for the answer to a recall, and reuses at once the blocks that it then frees. */
const impatient = (kind) => ({
  layouts: [{ kind, autoSnapshot: false }],
  leaseSeconds: 10,
  habits: ['givesUpOnRecalls', 'reusesFreedBlocks'],
});

/** One for each way that data can take. `path` is its name in a mount's status. */
export const CLUSTERS = {
  none: { path: 'mds', config: { delegations: true } },
  files: { path: 'files', config: { layouts: [{ kind: 'files', stripeUnit }] } },
  'files-on-mds': {
    path: 'files',
    config: { layouts: [{ kind: 'files', stripeUnit, dataServers: 2, includesMds: true }] },
  },
  flexfiles: { path: 'flexfiles', config: { layouts: [{ kind: 'flexfiles', stripes: 2, mirrors: 2, stripeUnit }] } },
  block: { path: 'block', config: { layouts: [{ kind: 'block' }] } },
  'block-reused': { path: 'block', config: impatient('block') },
  'scsi-reused': { path: 'scsi', config: impatient('scsi') },
  objects: { path: 'objects', config: { layouts: [{ kind: 'objects' }] } },
  draft02: { path: 'flexfiles', config: { layouts: [{ kind: 'flexfiles-draft' }] } },
};

/** Short waits for lost replies, and names that are never stale. Attributes and data are cached as usual. */
const MOUNT_OPTIONS = ['timeo=5', 'iotimeo=1', 'smallfile=0', 'lookupcache=none'];

/** The one that waits for the kernel's next request. */
const IDLE_BUFFERS = 1;

const WORKERS = 4;

class Run {
  steps = 0;
  longestStepMs = 0;
  mounts = [];
  sides = [];
  workers = [];
  #trace = [];
  #cleanUps = [];
  #hasEnded = false;
  #stepped = new Condition();
  #stepsUnderWay = new Set();
  #rest;

  constructor(traceLines) {
    this.traceLines = traceLines;
  }

  note = (who) => (what) => {
    if (!this.#hasEnded && this.#trace.push(`${Date.now()} ${who}: ${what}`) > this.traceLines) this.#trace.shift();
  };

  async start({ config, isReferred, options, extraFaults, gauges, seed }) {
    const sandbox = await startSandbox(config);
    this.#cleanUps.push(sandbox.stop);
    const saboteur = new Saboteur(sandbox, seeded(`${seed} faults`), extraFaults);
    const bystanders = new Bystanders(sandbox, seeded(`${seed} bystanders`));
    Object.assign(this, { sandbox, saboteur, bystanders, gauges });
    await bystanders.add();
    while (this.mounts.length < 2) {
      const link = await Link.to(sandbox);
      this.#cleanUps.push(() => link.close());
      const { source, port, top } = isReferred
        ? await this.#referralTo(link)
        : { ...sandbox, port: link.port, top: '' };
      const ways = sandbox.mountOptions.map((option) => option.replace(/^port=.*/, `port=${port}`));
      const mount = await startMount(source, [ways, MOUNT_OPTIONS, options]);
      this.#cleanUps.push(mount.stop);
      this.mounts.push(mount);
      const app = await Application.start(mount.path(top));
      this.#cleanUps.unshift(() => app.kill());
      this.sides.push({ link, app, mount, dir: mount.path(top) });
    }
    while (this.workers.length < WORKERS) {
      const home = `worker${this.workers.length}`;
      const apps = await Promise.all(this.sides.map(({ dir }) => Application.start(dir)));
      // Last of all: a call that hangs ends only with its daemon.
      this.#cleanUps.unshift(...apps.map((app) => () => app.kill()));
      const random = seeded(`${seed} ${home}`);
      this.workers.push(new Worker({ home, apps, sandbox, saboteur, random, note: this.note(home) }));
      await this.workers.at(-1).prepare();
    }
  }

  /** Another server to mount, which refers its directory `top` to the sandbox. No fault strikes it. */
  async #referralTo({ port }) {
    const referrer = await startSandbox({});
    this.#cleanUps.push(referrer.stop);
    const { host, exportPath: path } = this.sandbox;
    await referrer.refer('far', [{ server: `${host}.${port >> 8}.${port & 255}`, path }]);
    return { source: referrer.source, port: referrer.port, top: 'far' };
  }

  async exercise({ isDone, stepsPerFault, faultsPerBystanderCheck }) {
    const repeat = async (who, act) => {
      try {
        while (!this.#hasEnded && !isDone(this)) await act();
      } catch (cause) {
        this.#hasEnded = true;
        throw new Error(`${who}: ${cause.message}`, { cause });
      } finally {
        this.#stepped.notify();
      }
    };
    const work = async (worker) => {
      await this.#rest;
      const [start, step] = [performance.now(), worker.step()];
      this.#stepsUnderWay.add(step);
      await step.finally(() => this.#stepsUnderWay.delete(step));
      this.steps++;
      this.longestStepMs = Math.max(this.longestStepMs, performance.now() - start);
      this.#stepped.notify();
    };
    const { random } = this.saboteur;
    const { sides, bystanders } = this;
    const paths = this.workers.flatMap((worker) => worker.paths);
    let strikes = 0;
    const sabotage = async () => {
      await this.gauges?.sample(this);
      // Some faults come in bursts, and hit the recovery from the one before.
      const due = this.steps + (random.chance(0.25) ? 0 : random.below(2.5 * stepsPerFault));
      while (this.steps < due && !this.#hasEnded && !isDone(this)) await this.#stepped.wait();
      await sleep(random.below(10));
      const scene = { paths, sides, side: random.pick(sides), bystanders, alone: this.#alone };
      await this.saboteur.strike(scene, this.note('fault'));
      // Damage to one stays, and each is checked before it goes. To look sooner only shows which fault did it.
      if (++strikes % faultsPerBystanderCheck === 0) await bystanders.check();
    };
    await allEnded([
      ...this.workers.map((worker) => repeat(worker.home, () => work(worker))),
      repeat('fault', sabotage),
    ]);
  }

  /** Runs `act` while the workers rest, with their files open. */
  #alone = (act) => {
    const acted = sleep(0)
      .then(() => Promise.allSettled(this.#stepsUnderWay))
      .then(act);
    this.#rest = acted.catch(() => {});
    return acted;
  };

  /** Gives the status of each mount. */
  async finish() {
    const { sandbox, mounts, workers } = this;
    await sandbox.release();
    await allEnded(workers.map((worker) => worker.finish()));
    for (const { apps } of workers) for (const app of apps) await app.kill();
    for (const { app } of this.sides) await app.kill();

    let statuses;
    await this.#becomesZero(async () => {
      statuses = await Promise.all(mounts.map((mount) => mount.status()));
      const held = statuses.flatMap(({ state: { handles, opens, locks }, layouts, memory }, index) =>
        Object.entries({ handles, opens, locks, layouts: layouts.held, buffers: memory.buffers - IDLE_BUFFERS })
          .concat([['unsaved bytes', memory.unsavedBytes]])
          .map(([what, count]) => [`${what} of mount ${index}`, count]),
      );
      const { opens, locks, layouts, revoked } = await sandbox.state();
      return { opens, locks, layouts, revoked, ...Object.fromEntries(held) };
    });
    if (this.gauges) await this.#becomesZero(() => this.gauges.leftovers(this));
    await allEnded(mounts.map((mount) => mount.unmount()));
    const { clients, sessions, delegations } = await sandbox.state();
    deepStrictEqual({ clients, sessions, delegations }, { clients: 0, sessions: 0, delegations: 0 });
    deepStrictEqual(await sandbox.violations(), []);

    // What was acknowledged outlives a crash of every server.
    await sandbox.restart('*');
    for (const worker of workers) await worker.audit();
    await this.bystanders.check();
    return statuses;
  }

  explain(error, seed) {
    const logs = this.mounts.map(
      (mount, index) => `The log of mount ${index}:\n${mount.log().slice(-this.traceLines * 15)}`,
    );
    const history = [`The last calls and faults:\n${this.#trace.join('\n')}`, ...logs].join('\n\n');
    return Object.assign(new Error(`seed ${seed}, step ${this.steps}: ${error.message}`, { cause: error }), {
      history,
    });
  }

  async stop() {
    for (const cleanUp of this.#cleanUps.reverse()) await cleanUp();
  }

  async #becomesZero(count) {
    let left;
    const isZero = async () => {
      left = Object.entries(await count()).filter(([, number]) => number !== 0);
      return left.length === 0;
    };
    await eventually('all state to go', isZero, 20_000).catch(async (cause) => {
      if (!(left?.length > 0)) throw cause;
      const stateids = (await this.sandbox.stateids()).filter(
        ({ kind, revokedAs }) => revokedAs || kind !== 'delegation',
      );
      throw new Error(`state is left: ${JSON.stringify({ ...Object.fromEntries(left), stateids })}`);
    });
  }
}

/**
 * Runs the model on a sandbox of its own, made from `config`, and mounted with `options`, or with `isReferred`
 * reached through a referral. `extraFaults` are by name, in
 * the form of model/faults.js. It goes on until it has made `steps` calls and met every kind of fault, or else until
 * `isDone()`. A failure has a `history` of `traceLines`. `gauges` are those of test/soak/gauges.js.
 */
export async function runModel({ config, isReferred, options = [], extraFaults, gauges, seed = 1, ...pace }) {
  const { traceLines = 400 } = pace;
  const { steps = 600, stepsPerFault = 25, faultsPerBystanderCheck = 1 } = pace;
  const { isDone = (run) => run.steps >= steps && run.saboteur.hasDealtEveryKind } = pace;
  const run = new Run(traceLines);
  try {
    await run.start({ config, isReferred, options, extraFaults, gauges, seed });
    await run.exercise({ isDone, stepsPerFault, faultsPerBystanderCheck });
    const statuses = await run.finish();
    const bytesVerified = run.workers.reduce((sum, worker) => sum + worker.bytesVerified, 0);
    return {
      steps: run.steps,
      longestStepMs: run.longestStepMs,
      faults: run.saboteur.countByKind,
      bytesVerified,
      statuses,
    };
  } catch (error) {
    throw run.explain(error, seed);
  } finally {
    await run.stop();
  }
}

/** The same as a test, which also demands that both mounts have moved data by `path`. */
export async function checkModel(t, { path, ...settings }) {
  const { steps, faults, bytesVerified, statuses } = await runModel(settings).catch((error) => {
    t.comment(error.history);
    throw error;
  });
  t.ok(bytesVerified > 0, `${bytesVerified} bytes were right after ${steps} calls, and no state is left`);
  t.comment(`faults: ${JSON.stringify(faults)}`);
  for (const { bytes } of statuses) t.ok(bytes.written[path] > 0 && bytes.read[path] > 0, `data went by ${path}`);
}
