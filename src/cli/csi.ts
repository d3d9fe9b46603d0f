/** `pnfs-mount csi`, which kubelet calls; `csi-mounter`, which starts the daemons for it; and `csi-controller`. */
import { once } from 'node:events';
import type { Server } from 'node:net';
import { hostname } from 'node:os';
import { join } from 'node:path';
import { Controller } from '../deploy/csi/controller.js';
import { Ledger } from '../deploy/csi/ledger.js';
import { LocalVolumes } from '../deploy/csi/local-volumes.js';
import { RemoteVolumes } from '../deploy/csi/remote-volumes.js';
import type { Volumes } from '../deploy/csi/requests.js';
import { controllerServer, nodeServer } from '../deploy/csi/services.js';
import { holderPath } from '../deploy/holder/client.js';
import { listenOnSocket, parseSocketPath } from '../deploy/listen.js';
import { isInit } from '../deploy/orphans.js';
import { notify } from '../deploy/systemd.js';
import { ownRuntimeDirectory } from '../mount/runtime-directory.js';
import { ignore } from '../support/async.js';
import { ExitCode, messageOf, UserError } from '../support/errors.js';
import type { Logger } from '../support/log.js';
import { mountInBackground } from './background.js';
import { runService } from './service.js';

export interface CsiSettings {
  readonly endpoint?: string;
  readonly nodeId?: string;
  readonly mounter?: string;
  readonly metrics?: string;
  readonly version: string;
}

function localVolumes(log: Logger): LocalVolumes {
  const holder = holderPath();
  if (holder !== undefined) log.info({ holder }, 'the mounts will be left with a holder');
  const ledger = new Ledger(join(ownRuntimeDirectory(), 'csi'));
  return new LocalVolumes(ledger, (request, held) => mountInBackground(request, ignore, held), log);
}

async function serveNode(volumes: Volumes, settings: CsiSettings, signal: AbortSignal, log: Logger): Promise<void> {
  const facts = { nodeId: settings.nodeId || hostname(), version: settings.version };
  const server = nodeServer(volumes, new Controller(log), facts, log);
  await listen(server, settings, log);
  // Only now, because the socket shows that no other mounter is at work.
  if (volumes instanceof LocalVolumes) {
    volumes
      .restoreAll(signal)
      .catch((error: unknown) => log.error({ reason: messageOf(error) }, 'cannot read the ledger'));
  }
  await serveUntil(signal, server);
}

async function listen(server: Server, { endpoint }: CsiSettings, log: Logger): Promise<void> {
  if (!endpoint) throw new UserError('no endpoint was given.', 'Give --endpoint, or set CSI_ENDPOINT.', ExitCode.usage);
  const path = parseSocketPath('--endpoint', endpoint);
  await listenOnSocket(server, path);
  notify(log, 'READY=1');
  log.info({ endpoint: path }, 'serving CSI');
}

async function serveUntil(signal: AbortSignal, server: Server): Promise<void> {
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
  runService((log) => serveNode(volumesOf(settings, log), settings, signal, log));

export const csiMounter = (settings: CsiSettings, signal: AbortSignal): Promise<never> =>
  runService(async (log) => {
    const volumes = localVolumes(log);
    if (settings.metrics) await (await import('./exporter.js')).exportMetrics('--metrics', settings.metrics, log);
    await serveNode(volumes, settings, signal, log);
    // The kernel is about to kill the daemons, with whatever they have not saved.
    if (isInit) await volumes.stopAll();
  });

export const csiController = (settings: CsiSettings, signal: AbortSignal): Promise<never> =>
  runService(async (log) => {
    const server = controllerServer(new Controller(log), settings.version, log);
    await listen(server, settings, log);
    await serveUntil(signal, server);
  });
