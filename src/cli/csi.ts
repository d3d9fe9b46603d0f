/** `pnfs-mount csi`, which kubelet calls, and `pnfs-mount csi-mounter`, which starts the daemons for it. */
import { once } from 'node:events';
import { hostname } from 'node:os';
import { join } from 'node:path';
import { Ledger } from '../deploy/csi/ledger.js';
import { LocalVolumes } from '../deploy/csi/local-volumes.js';
import { RemoteVolumes } from '../deploy/csi/remote-volumes.js';
import type { Volumes } from '../deploy/csi/requests.js';
import { csiServer } from '../deploy/csi/services.js';
import { listenOnSocket, parseSocketPath } from '../deploy/listen.js';
import { isInit } from '../deploy/orphans.js';
import { notify } from '../deploy/systemd.js';
import { ownRuntimeDirectory } from '../mount/runtime-directory.js';
import { ignore } from '../support/async.js';
import { ExitCode, UserError } from '../support/errors.js';
import type { Logger } from '../support/log.js';
import { mountInBackground } from './background.js';
import { runService } from './service.js';

export interface CsiSettings {
  readonly endpoint?: string;
  readonly nodeId?: string;
  readonly mounter?: string;
  readonly version: string;
}

function localVolumes(log: Logger): LocalVolumes {
  const ledger = new Ledger(join(ownRuntimeDirectory(), 'csi'));
  return new LocalVolumes(ledger, (request) => mountInBackground(request, ignore), log);
}

async function serveCsi(volumes: Volumes, settings: CsiSettings, signal: AbortSignal, log: Logger): Promise<void> {
  const { endpoint, nodeId, version } = settings;
  if (!endpoint) throw new UserError('no endpoint was given.', 'Give --endpoint, or set CSI_ENDPOINT.', ExitCode.usage);
  const path = parseSocketPath('--endpoint', endpoint);
  const server = csiServer(volumes, { nodeId: nodeId || hostname(), version }, log);
  await listenOnSocket(server, path);
  notify(log, 'READY=1');
  log.info({ endpoint: path }, 'serving CSI');
  if (!signal.aborted) await once(signal, 'abort');
  server.close();
}

function volumesOf({ mounter }: CsiSettings, log: Logger): Volumes {
  if (mounter) return new RemoteVolumes(parseSocketPath('--mounter', mounter));
  const remedy = 'Run "pnfs-mount csi-mounter" outside it, and name its socket with --mounter.';
  if (isInit) throw new UserError('every mount would die with this container.', remedy, ExitCode.usage);
  log.warn({ remedy }, 'there is no --mounter, so if this is a container, the mounts will end with it');
  return localVolumes(log);
}

export const csi = (settings: CsiSettings, signal: AbortSignal): Promise<never> =>
  runService((log) => serveCsi(volumesOf(settings, log), settings, signal, log));

export const csiMounter = (settings: CsiSettings, signal: AbortSignal): Promise<never> =>
  runService(async (log) => {
    const volumes = localVolumes(log);
    await serveCsi(volumes, settings, signal, log);
    // The kernel is about to kill the daemons, with whatever they have not saved.
    if (isInit) await volumes.stopAll();
  });
