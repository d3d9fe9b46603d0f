/** Declares the commands. Each lives in a file of its own, which is loaded only when it runs. */
import { createRequire } from 'node:module';
import { basename } from 'node:path';
import type * as Commander from 'commander';
import { didYouMean } from '../mount/suggest.js';
import { ExitCode, systemCodeOf, UserError } from '../support/errors.js';
import { declareDeployment } from './deployment.js';
import { MOUNT_HELP } from './help.js';
import type { MountFlags } from './mount.js';
import { complain, failureOf } from './report.js';

const require = createRequire(import.meta.url);

// Importing a CommonJS package makes Node parse it twice.
const { Argument, Command, Option } = require('commander') as typeof Commander;

const optionList = (description: string): Commander.Option =>
  new Option('-o, --options <list>', description)
    .argParser((list: string, earlier: string[]) => [...earlier, list])
    .default([], 'none');

function declareMount(program: Commander.Command, isMountHelper: boolean): void {
  program
    .usage('server:/export DIR [-o options] [--foreground]\n       pnfs-mount COMMAND ...')
    .argument('[source]', 'server:/export, [::1]:/export or nfs://server:port/export')
    .argument('[dir]', 'the mount point, or /dev/fd/N for a /dev/fuse that is already mounted')
    .addOption(optionList('mount options, separated by commas; may be repeated'))
    .option('--foreground', 'stay in the foreground, and log to standard error')
    .option('-r, --read-only', 'the same as -o ro')
    .option('-w, --read-write', 'the same as -o rw')
    .option('-s, --sloppy', 'ignore unknown options')
    .option('-f, --fake', 'check the arguments, but do not mount')
    .option('-v, --verbose', 'say what was mounted, by which process, and where it logs')
    .option('--mount-helper', 'act as mount.pnfs: what root mounts is open to every user')
    // mount(8) may pass these to any helper.
    .addOption(new Option('-n, --no-mtab').hideHelp())
    .addOption(new Option('-t, --types <type>').hideHelp())
    .addOption(new Option('-N, --namespace <namespace>').hideHelp())
    .addHelpText('after', MOUNT_HELP)
    .action(async (source: string | undefined, directory: string | undefined, flags: MountFlags) => {
      if (source === undefined) return program.help({ error: true });
      if (!source.includes(':')) rejectMisspeltCommand(program, source, directory);
      if (directory === undefined) {
        throw new UserError('no mount point was given.', 'Run: pnfs-mount server:/export DIR', ExitCode.usage);
      }
      const { mount } = await import('./mount.js');
      await mount(source, directory, { mountHelper: isMountHelper, ...flags });
    });
}

function rejectMisspeltCommand(program: Commander.Command, word: string, next: string | undefined): void {
  const names = program.commands.map((command) => command.name());
  const hint = didYouMean(word, names);
  if (hint === '' && next !== undefined) return;
  const cause = `${JSON.stringify(word)} is neither a command nor a server:/export.`;
  throw new UserError(cause, `${hint}The commands are ${names.join(', ')}.`, ExitCode.usage);
}

function declareDemo(program: Commander.Command): void {
  program
    .command('demo')
    .description('start a sandbox pNFS cluster, mount it, and show where the bytes go')
    .argument('[dir]', 'the mount point; a temporary directory if left out')
    .option('--layout <name>', 'flexfiles, files, block, objects, draft02 or metastripe', 'flexfiles')
    .action(async (directory, flags) => (await import('./demo.js')).demo(directory, flags));
}

function declareInspection(program: Commander.Command): void {
  program
    .command('status')
    .description("list the mounts, or show where one mount's bytes and time went")
    .argument('[dir]', 'the mount point, or any path in the mount')
    .option('--json', 'print JSON; with --watch, one object a line')
    .option('--watch', 'show throughput and latency, live; q quits')
    .option('--interval <seconds>', 'the time between two views of --watch', '1')
    .action(async (directory, flags) => (await import('./status.js')).status(directory, flags));
  program
    .command('trace')
    .description('show each call of the file system as it ends')
    .argument('<dir>', 'the mount point, or any path in the mount')
    .option('--json', 'print one JSON object a line')
    .action(async (directory, flags) => (await import('./trace.js')).trace(directory, flags));
  program
    .command('bench')
    .description('measure streams, small files and latency, and say what limits them')
    .argument('<dir>', 'a directory in a mount, in which a scratch directory is made and removed')
    .option('--seconds <seconds>', 'the longest that each measurement takes', '3')
    .option('--json', 'print JSON')
    .action(async (directory, flags) => (await import('./bench/bench.js')).bench(directory, flags));
  program
    .command('layout')
    .description("draw where a file's bytes live")
    .argument('<file>', 'a file in a mount')
    .option('--json', 'print JSON')
    .action(async (file, flags) => (await import('./layout.js')).layout(file, flags));
  program
    .command('doctor')
    .description('say, without mounting, whether I/O would go direct, and if not what to change')
    .argument('<source>', 'server:/export; or a server alone, to list its exports')
    .addOption(optionList('the options that you would mount with'))
    .option('--file <path>', "ask for the layout of this file in the export, which can recall another client's")
    .option('--json', 'print JSON')
    .action(async (source, flags) => (await import('./doctor.js')).doctor(source, flags));
  program
    .command('devices')
    .description('list the disks that this host can see, with their designators')
    .addOption(optionList('device=, iscsi=, initiator=, chapuser= and chapfile=, as for a mount'))
    .option('--json', 'print JSON')
    .action(async ({ options, json = false }) => {
      const { parseOptions } = await import('../mount/options/parse.js');
      const { readStorageSettings } = await import('../mount/storage.js');
      const { devices } = await import('./devices.js');
      await devices({ json, ...(await readStorageSettings(parseOptions(options))) });
    });
}

function declareSaving(program: Commander.Command): void {
  const timeout = [
    '--timeout <seconds>',
    "how long to wait for the server; the mount's stoptimeo if left out",
  ] as const;
  program
    .command('sync')
    .description('wait until all that has been written to a mount is safe on the server')
    .argument('<dir>', 'the mount point, or any path in the mount')
    .option(...timeout)
    .action(async (directory, flags) => (await import('./sync.js')).sync(directory, flags));
  program
    .command('umount')
    .alias('unmount')
    .description('unmount once the data is safe, and report any file that is not')
    .argument('<dir>', 'the mount point')
    .option(...timeout)
    .option('--force', 'unmount even if it is busy or dead, or data would be lost')
    .action(async (directory, flags) => (await import('./sync.js')).umount(directory, flags));
}

function declareRestart(program: Commander.Command): void {
  program
    .command('restart')
    .description('hand a mount to a new daemon of the installed version, with its files open and its locks held')
    .argument('[dir]', 'the mount point, or any path in the mount')
    .option('--all', 'every mount that this user may inspect')
    .action(async (directory, flags) => (await import('./restart.js')).restart(directory, flags));
}

function declareCompletion(program: Commander.Command): void {
  program
    .command('completion')
    .description('print a script that completes commands, flags and mount options')
    .addArgument(new Argument('[shell]').choices(['bash', 'zsh', 'fish']).default('bash'))
    .action(async (shell: 'bash' | 'zsh' | 'fish') =>
      console.log((await import('./completion.js')).COMPLETIONS[shell](program)),
    );
}

/** Runs the command line, and ends the process if it fails. */
export async function main(argv: readonly string[]): Promise<void> {
  const { version, description } = require('../../package.json') as { version: string; description: string };
  const program = new Command('pnfs-mount')
    .description(`${description}.`)
    .version(version)
    .enablePositionalOptions()
    .helpCommand(true)
    .showHelpAfterError('"pnfs-mount --help" shows the usage.')
    .configureOutput({ outputError: (text, write) => write(text.replace(/^error:/, 'pnfs-mount:')) });
  declareMount(program, basename(argv[1] ?? '') === 'mount.pnfs');
  declareDemo(program);
  declareInspection(program);
  declareSaving(program);
  declareRestart(program);
  declareDeployment(program, optionList);
  declareCompletion(program);

  // The reader has had enough, as in `pnfs-mount status --watch | head`.
  process.stdout.on('error', (error) => process.exit(systemCodeOf(error) === 'EPIPE' ? 0 : ExitCode.system));
  try {
    await program.parseAsync([...argv]);
  } catch (error) {
    const { cause, remedy, exitCode } = failureOf(error);
    complain(cause, remedy);
    process.exit(exitCode);
  }
}
