/** `pnfs-mount sidecar`: one mount in the foreground, for a container or a systemd service. */

import type { Server } from 'node:net';
import { fetchHeld } from '../deploy/holder/client.js';
import { leaveWithHolder } from '../deploy/holder/parting.js';
import { listenOnPort, parseTcpAddress } from '../deploy/listen.js';
import { checkSettings } from '../deploy/settings-check.js';
import { ensureMountPoint, guarded } from '../deploy/sidecar-place.js';
import { systemdHooks } from '../deploy/systemd.js';
import { becomeKeeper, canBeKept, keeperPid } from '../handover/keeper.js';
import type { MountStatus } from '../mount/inspection.js';
import { createLog } from '../mount/log.js';
import { foregroundLog } from '../mount/log-destination.js';
import type { Mount, MountRequest } from '../mount/mount.js';
import { parseSource } from '../mount/source.js';
import { inheritedRequest } from '../mount/succession.js';
import { ExitCode, UserError } from '../support/errors.js';
import { holdLateCode, late } from '../support/late.js';
import type { Logger } from '../support/log.js';
import { optionsOf } from './mount.js';
import { serve } from './serve.js';
import { runService } from './service.js';

export interface SidecarSettings {
  readonly source?: string;
  readonly directory?: string;
  readonly options: readonly string[];
  readonly health?: string;
  readonly metrics?: string;
}

const loadHealth = late('health', () => import('../deploy/health.js'));

/** Nearly two years. A later `retry` wins. */
const KEEP_TRYING = 'retry=1000000';

async function requestOf({ source, directory, options }: SidecarSettings): Promise<MountRequest> {
  checkSettings(process.env);
  if (!source || !directory) {
    const remedy = 'Run: pnfs-mount sidecar server:/export DIR, or set PNFS_MOUNT_SOURCE and PNFS_MOUNT_DIR.';
    throw new UserError(`no ${source ? 'mount point' : 'source'} was given.`, remedy, ExitCode.usage);
  }
  return {
    source: parseSource(source),
    options: optionsOf({ options: [KEEP_TRYING, ...options], mountHelper: true }),
    mountPoint: await ensureMountPoint(directory),
  };
}

/** Before the mount is made, so that a probe can tell a wait for the server from a hang. */
async function openPorts(settings: SidecarSettings, status: () => MountStatus | undefined, log: Logger): Promise<void> {
  const open = async (name: 'health' | 'metrics', create: () => Promise<Server>): Promise<void> => {
    const wanted = settings[name];
    if (!wanted) return;
    const address = parseTcpAddress(`--${name}`, wanted);
    log.info({ port: await listenOnPort(await create(), address) }, `serving ${name}`);
  };
  const isReady = (): boolean => status()?.server.connected ?? false;
  await open('health', async () => (await loadHealth()).healthServer(isReady));
  await open('metrics', async () =>
    (await import('../deploy/metrics.js')).metricsServer(async () => [{ status: status() }]),
  );
}

/** Its first daemon takes up the mount of this container's last run, if a holder has that. */
async function startKeeper(request: MountRequest): Promise<void> {
  const held = keeperPid() === undefined && canBeKept(request.options) ? await fetchHeld(request) : undefined;
  if (held !== undefined) process.env.PNFS_MOUNT_INHERITED = held.join();
  becomeKeeper(request, held);
}

async function run(settings: SidecarSettings, signal: AbortSignal): Promise<void> {
  const request = inheritedRequest() ?? (await requestOf(settings));
  if (!signal.aborted) await startKeeper(request);
  await holdLateCode();
  const { mountPoint, options } = request;
  const destination = foregroundLog(options.logFile, mountPoint, inheritedRequest() !== undefined);
  const log = createLog(destination, options.logLevel, { mount: mountPoint });
  let mount: Mount | undefined;
  let isStopping = false;

  const systemd = systemdHooks(request, log);
  const onMounted = (started: Mount): void => {
    mount = started;
    void mount.detached.then(() => {
      isStopping = true;
    });
    systemd.onMounted(mount);
  };
  const beforeStop = async (started: Mount): Promise<void> => {
    isStopping = true;
    if (signal.reason === 'SIGTERM') await leaveWithHolder(started, request, log);
  };
  await guarded(request, log, async () => {
    await openPorts(settings, () => (isStopping ? undefined : mount?.status()), log);
    try {
      await serve(request, { ...systemd, log, signal, onMounted, beforeStop });
    } catch (error) {
      // To be told to stop while waiting for the server is no failure, unless there was a mount to lose.
      if (mount !== undefined || inheritedRequest() !== undefined || !signal.aborted) throw error;
      log.info('stopped before the mount was made');
    }
  });
}

export const sidecar = (settings: SidecarSettings, signal: AbortSignal): Promise<never> =>
  runService(() => run(settings, signal));
