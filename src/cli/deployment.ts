/** Declares the commands that install pnfs-mount, and that run it under systemd and Kubernetes. */
import type { Command, Option } from 'commander';

const SIDECAR_HELP = `
The health services are "liveness" (the FUSE loop answers) and "readiness" (there is a live session).

Examples:
  pnfs-mount sidecar nas1:/export /shared/data --health 9810 --metrics 9811
  PNFS_MOUNT_SOURCE=nas1:/export PNFS_MOUNT_DIR=/dev/fd/3 pnfs-mount sidecar`;

const CSI_HELP = `
Example:
  pnfs-mount csi-mounter                          on the node, or in a pod of its own
  pnfs-mount csi --endpoint unix:///csi/csi.sock --mounter unix:///run/pnfs-mount-csi/mounter.sock`;

/** Its reason is the signal's name. PID 1 never gets a signal that it has no handler for, so this precedes the slow imports. */
function stopRequests(): AbortSignal {
  const stop = new AbortController();
  for (const name of ['SIGTERM', 'SIGINT', 'SIGHUP']) process.on(name, () => stop.abort(name));
  return stop.signal;
}

function declareHost(program: Command): void {
  program
    .command('setup')
    .description('install the mount helper, the systemd units and the man page')
    .option('--prefix <dir>', 'put everything under this directory, instead of /sbin and /usr/local')
    .option('--uninstall', 'remove what setup installed')
    .action(async (flags) => (await import('./setup.js')).setup(flags));
  program
    .command('drain')
    .description('wait until the daemons of unmounted exports have saved their files and ended')
    .action(async () => (await import('./drain.js')).drain());
}

export function declareDeployment(program: Command, optionList: (description: string) => Option): void {
  const { env } = process;
  const setting = (flags: string, description: string, variable: string): Option =>
    program.createOption(flags, description).env(variable);
  const version = program.version() ?? '';

  declareHost(program);
  program
    .command('sidecar')
    .description('serve one mount in the foreground, for a container or a service')
    .argument('[source]', 'server:/export (env: PNFS_MOUNT_SOURCE)')
    .argument('[dir]', 'the mount point, or /dev/fd/N (env: PNFS_MOUNT_DIR)')
    .addOption(optionList('mount options, after those of PNFS_MOUNT_OPTIONS'))
    .addOption(setting('--health <[host:]port>', 'serve grpc.health.v1 here', 'PNFS_MOUNT_HEALTH'))
    .addOption(setting('--metrics <[host:]port>', 'serve Prometheus metrics here', 'PNFS_MOUNT_METRICS'))
    .addHelpText('after', SIDECAR_HELP)
    .action(async (source = env.PNFS_MOUNT_SOURCE, directory = env.PNFS_MOUNT_DIR, flags) => {
      const signal = stopRequests();
      const options = [env.PNFS_MOUNT_OPTIONS ?? '', ...flags.options];
      await (await import('./sidecar.js')).sidecar({ ...flags, source, directory, options }, signal);
    });
  program
    .command('holder')
    .description("keep a sidecar's or a mounter's mounts open while its container restarts")
    .argument('[socket]', 'where to listen, as unix:///path (env: PNFS_MOUNT_HOLDER)')
    .action(async (socket = env.PNFS_MOUNT_HOLDER) => {
      const signal = stopRequests();
      await (await import('./holder.js')).holder(socket, signal);
    });
  program
    .command('exporter')
    .description("serve the Prometheus metrics of all this host's mounts")
    .addOption(setting('--metrics <[host:]port>', 'where to listen', 'PNFS_MOUNT_METRICS').default('localhost:9811'))
    .action(async ({ metrics }) => {
      const signal = stopRequests();
      await (await import('./exporter.js')).exporter(metrics, signal);
    });
  program
    .command('csi')
    .description('serve CSI on a Kubernetes node')
    .addOption(setting('--endpoint <socket>', 'where to listen, as unix:///path', 'CSI_ENDPOINT'))
    .addOption(setting('--node-id <name>', "this node's name; the host name if left out", 'PNFS_MOUNT_NODE_ID'))
    .addOption(setting('--mounter <socket>', 'have the csi-mounter there run the mounts', 'PNFS_MOUNT_MOUNTER'))
    .addHelpText('after', CSI_HELP)
    .action(async (flags) => {
      const signal = stopRequests();
      await (await import('./csi.js')).csi({ ...flags, version }, signal);
    });
  program
    .command('csi-controller')
    .description("serve CSI's Controller service, which makes a directory for each claim and needs no privilege")
    .addOption(setting('--endpoint <socket>', 'where to listen, as unix:///path', 'CSI_ENDPOINT'))
    .action(async (flags) => {
      const signal = stopRequests();
      await (await import('./csi.js')).csiController({ ...flags, version }, signal);
    });
  program
    .command('csi-mounter')
    .description('run the mounts of the CSI plugin, outside its container')
    .option('--endpoint <socket>', 'where to listen', 'unix:///run/pnfs-mount-csi/mounter.sock')
    .addOption(setting('--metrics <[host:]port>', "serve the mounts' Prometheus metrics here", 'PNFS_MOUNT_METRICS'))
    .action(async (flags) => {
      const signal = stopRequests();
      await (await import('./csi.js')).csiMounter({ ...flags, version }, signal);
    });
}
