/** `pnfs-mount holder`: keeps the mounts of other containers open while those restart. */
import { once } from 'node:events';
import { Holder } from '../deploy/holder/holder.js';
import { parseSocketPath } from '../deploy/listen.js';
import { notify } from '../deploy/systemd.js';
import { ExitCode, UserError } from '../support/errors.js';
import { runService } from './service.js';

export const holder = (socket: string | undefined, signal: AbortSignal): Promise<never> =>
  runService(async (log) => {
    if (!socket) throw new UserError('no socket was given.', 'Name one, or set PNFS_MOUNT_HOLDER.', ExitCode.usage);
    const path = parseSocketPath('the socket', socket);
    const server = new Holder(log);
    server.listen(path);
    notify(log, 'READY=1');
    log.info({ socket: path }, 'ready to hold mounts');
    if (!signal.aborted) await once(signal, 'abort');
    await server.close();
  });
