/** `pnfs-mount demo`: mounts the sandbox, and shows where the bytes of a file go. */
import { execFile } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, rmdirSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { createLog, standardError } from '../mount/log.js';
import type { Mount } from '../mount/mount.js';
import { resolveMountPoint } from '../mount/mount-point.js';
import { parseOptions } from '../mount/options/parse.js';
import { parseSource } from '../mount/source.js';
import { didYouMean } from '../mount/suggest.js';
import type { Config } from '../sandbox/config.js';
import { launchSandbox, type RunningSandbox } from '../sandbox/launch.js';
import { ExitCode, messageOf, UserError } from '../support/errors.js';
import { KiB, MiB } from '../support/range.js';
import { formatBytes, formatShare, table } from './format.js';
import { print } from './report.js';
import { serve } from './serve.js';

interface Demo {
  readonly summary: string;
  readonly config: Partial<Config>;
  /** How much of the sample is written a second time, after it has been closed. */
  readonly rewrittenBytes?: number;
  /** How many empty files are made beside the sample. */
  readonly names?: number;
}

const DEMOS: Readonly<Record<string, Demo>> = {
  flexfiles: {
    summary: 'flexible files, striped over four NFSv3 data servers',
    config: { layouts: [{ kind: 'flexfiles' }] },
  },
  files: {
    summary: 'files, striped over four NFSv4.1 data servers',
    config: { layouts: [{ kind: 'files' }] },
  },
  block: {
    summary: 'blocks on three disk images, with a snapshot at each close, so that rewriting is copy-on-write',
    config: { layouts: [{ kind: 'block' }], returnOnClose: true },
    rewrittenBytes: 10 * KiB,
  },
  objects: {
    summary: 'objects, in RAID-5 over five storage devices',
    config: { layouts: [{ kind: 'objects' }] },
  },
  draft02: {
    summary: 'flexible files of draft 02, in RAID-5 over five data servers',
    config: { layouts: [{ kind: 'flexfiles-draft' }] },
  },
  metastripe: {
    summary: 'directories striped over four metadata servers, and flexible files over four data servers',
    config: { layouts: [{ kind: 'flexfiles' }, { kind: 'metastripe' }] },
    names: 200,
  },
};

const SAMPLE_NAME = 'sample.bin';
const NAMES_DIRECTORY = 'names';
const SAMPLE_BYTES = 32 * MiB;
const SAMPLE_SCRIPT = fileURLToPath(new URL('demo-sample.js', import.meta.url));

interface Stage {
  readonly sandbox: RunningSandbox;
  readonly mountPoint: string;
  readonly rewrittenBytes: number;
  readonly names: number;
}

export interface DemoFlags {
  readonly layout?: string;
}

export async function demo(directory: string | undefined, { layout = 'flexfiles' }: DemoFlags): Promise<never> {
  const { summary, config, rewrittenBytes = 0, names = 0 } = demoNamed(layout);
  const mountPoint = mountPointFor(directory);
  const sandbox = await launchSandbox(config).catch((error) => {
    const remedy = `It keeps its data in ${tmpdir()}: set TMPDIR to choose another place.`;
    throw new UserError(`the sandbox could not start: ${messageOf(error)}.`, remedy, ExitCode.system);
  });
  print([
    `Started a sandbox pNFS cluster on ${sandbox.host}:${sandbox.port}. It is for trying things out: its files go when it does.`,
    `Layout: ${summary}.`,
  ]);
  try {
    await mountAndShow({ sandbox, mountPoint, rewrittenBytes, names });
  } finally {
    await sandbox.stop();
  }
  print(['Unmounted, and removed the sandbox.']);
  process.exit(0);
}

function demoNamed(name: string): Demo {
  const names = Object.keys(DEMOS);
  const found = names.includes(name) ? DEMOS[name] : undefined;
  if (found !== undefined) return found;
  const remedy = `${didYouMean(name, names)}The layouts are ${names.join(', ')}.`;
  throw new UserError(`the demo has no layout named ${JSON.stringify(name)}.`, remedy, ExitCode.usage);
}

/** A directory that has to be made is removed again at the end. */
function mountPointFor(directory: string | undefined): string {
  if (directory !== undefined && existsSync(directory)) return resolveMountPoint(directory);
  let made: string;
  try {
    made = directory === undefined ? mkdtempSync(join(tmpdir(), 'pnfs-demo-')) : resolve(directory);
    if (directory !== undefined) mkdirSync(made);
  } catch (error) {
    const remedy = 'Name an empty directory of your own: pnfs-mount demo DIR';
    throw new UserError(`cannot make the mount point: ${messageOf(error)}.`, remedy, ExitCode.usage);
  }
  process.on('exit', () => {
    try {
      rmdirSync(made);
    } catch {
      // Somebody else has removed it, or put something of their own there.
    }
  });
  return resolveMountPoint(made);
}

async function mountAndShow(stage: Stage): Promise<void> {
  const { sandbox, mountPoint } = stage;
  const options = parseOptions([...sandbox.mountOptions, 'retry=0', 'smallfile=0']);
  const log = createLog(standardError(), 'warn', { mount: mountPoint });
  const stop = new AbortController();
  let failure: unknown;
  const fail = (error: unknown): void => {
    if (!stop.signal.aborted) failure = error;
    stop.abort();
  };
  void sandbox.ended.then(() => fail(new UserError('the sandbox has ended.', 'Run the demo again.', ExitCode.system)));
  const onMounted = (mount: Mount): void => {
    void mount.detached.then(() => stop.abort());
    show(stage, mount, stop.signal).catch(fail);
  };
  await serve({ source: parseSource(sandbox.source), mountPoint, options }, { log, signal: stop.signal, onMounted });
  if (failure !== undefined) throw failure;
}

async function show(stage: Stage, mount: Mount, signal: AbortSignal): Promise<void> {
  const { sandbox, mountPoint, rewrittenBytes, names } = stage;
  const directory = join(mountPoint, NAMES_DIRECTORY);
  const path = join(mountPoint, SAMPLE_NAME);
  print([`Mounted it on ${mountPoint}.`]);
  const args = [SAMPLE_SCRIPT, path, String(SAMPLE_BYTES), String(rewrittenBytes), directory, String(names)];
  const { stdout } = await promisify(execFile)(process.execPath, args, { signal, killSignal: 'SIGKILL' });
  const [written, read, listed] = stdout.split('\n');
  if (read !== written || (await sandbox.sha256(SAMPLE_NAME)) !== written)
    throw new Error(`${path} does not hold what was written to it`);
  if (Number(listed) !== names) throw new Error(`${directory} does not list the files that were made in it`);
  const rewrote = rewrittenBytes > 0 ? `, rewrote ${formatBytes(rewrittenBytes)} of it,` : '';
  print([
    `Wrote ${formatBytes(SAMPLE_BYTES)} to ${SAMPLE_NAME}${rewrote} and read it back: verified, at the server too.`,
    '',
    ...(await traffic(sandbox, mount)),
    '',
    ...(names > 0 ? await spread(sandbox, names) : []),
    'Try it from another terminal:',
    `  ls -l ${mountPoint}`,
    `  ${commandName()} layout ${path}`,
    ...(names > 0 ? [`  ${commandName()} layout ${directory}`] : []),
    `  ${commandName()} status ${mountPoint} --watch`,
    '',
    'Press Ctrl-C to unmount and clean up.',
  ]);
}

async function traffic(sandbox: RunningSandbox, mount: Mount): Promise<string[]> {
  const { devices, bytes } = mount.status();
  const { mds } = await sandbox.counters();
  const all = [...Object.values(bytes.read), ...Object.values(bytes.written)].reduce((sum, count) => sum + count, 0);
  const rows = devices
    .filter(({ name }) => name !== 'mds')
    .sort((a, b) => a.name.localeCompare(b.name))
    .map(({ name, read, written }) => [name, formatBytes(written.bytes), formatBytes(read.bytes)]);
  return [
    ...table('lrr', [
      ['DATA SERVER OR DISK', 'WRITTEN', 'READ'],
      ...rows,
      ['through the metadata server', formatBytes(mds?.written ?? 0), formatBytes(mds?.read ?? 0)],
    ]),
    `${formatShare(all - bytes.read.mds - bytes.written.mds, all)} of the data went direct.`,
  ];
}

async function spread(sandbox: RunningSandbox, names: number): Promise<string[]> {
  const rows = Object.entries(await sandbox.counters())
    .filter(([, { operations }]) => operations.readStripe !== undefined)
    .map(([name, { operations }]) => [
      `${sandbox.host}:${sandbox.servers[name]?.[0]?.port}`,
      ...[operations.lookup, operations.open, operations.readStripe].map((count = 0) => String(count)),
    ]);
  return [
    `Made ${names} files in ${NAMES_DIRECTORY}, and listed them from all of its stripes at once.`,
    '',
    ...table('lrrr', [['METADATA SERVER', 'LOOKUPS', 'OPENS', 'LISTINGS'], ...rows]),
    '',
  ];
}

/** Under `npm start`, the command is not on the user's PATH. */
const commandName = (): string =>
  process.env.npm_lifecycle_event === undefined ? 'pnfs-mount' : `node ${process.argv[1]}`;
