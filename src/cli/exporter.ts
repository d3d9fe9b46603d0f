/** `pnfs-mount exporter`: the metrics of every mount that this process sees, on one port. */
import { once } from 'node:events';
import { surveyMounts } from '../control/survey.js';
import { listenOnPort, parseTcpAddress } from '../deploy/listen.js';
import { metricsServer } from '../deploy/metrics.js';
import { notify } from '../deploy/systemd.js';
import type { Logger } from '../support/log.js';
import { runService } from './service.js';

export async function exportMetrics(flag: string, address: string, log: Logger): Promise<void> {
  const measure = async () =>
    (await surveyMounts()).map(({ source, mountPoint, status }) => ({
      status,
      labels: { source, mount_point: mountPoint },
    }));
  log.info({ port: await listenOnPort(metricsServer(measure), parseTcpAddress(flag, address)) }, 'serving metrics');
}

export const exporter = (address: string, signal: AbortSignal): Promise<never> =>
  runService(async (log) => {
    await exportMetrics('--metrics', address, log);
    notify(log, 'READY=1');
    if (!signal.aborted) await once(signal, 'abort');
  });
