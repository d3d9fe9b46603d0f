/** The daemon's control socket. gRPC takes longer to load than a mount to start, so it waits for the first caller. */
import { once } from 'node:events';
import { chmodSync, rmSync } from 'node:fs';
import { createServer } from 'node:net';
import { keeperPid } from '../handover/keeper.js';
import type { Mount } from '../mount/mount.js';
import { ownRuntimeDirectory } from '../mount/runtime-directory.js';
import { ignore, sleep } from '../support/async.js';
import { messageOf } from '../support/errors.js';
import { late } from '../support/late.js';
import type { Logger } from '../support/log.js';
import type { ControlService, Restarter } from './service.js';
import { newSocketPath, socketsFor, UNKNOWN_DEVICE } from './sockets.js';

const loadService = late('control', () => import('./service.js'));

const MAX_CONNECTIONS = 64;

const TELLING_MS = 1000;

/**
 * Listens until the mount is detached. A mount is worth more than its status, so a failure is only logged.
 * Gives a function to wait for before the process ends, so that `pnfs-mount umount` hears how the mount ended.
 */
export async function listenForControl(
  mount: Mount,
  log: Logger,
  restart?: Restarter,
): Promise<() => Promise<unknown>> {
  let service: Promise<ControlService> | undefined;
  const server = createServer((socket) => {
    socket.on('error', ignore);
    service ??= loadService().then(({ serveControl }) => serveControl(mount, restart));
    service
      .then(({ accept }) => accept(socket))
      .catch((error: unknown) => {
        log.warn({ reason: messageOf(error) }, 'cannot serve the control socket');
        socket.destroy();
      });
  });
  server.maxConnections = MAX_CONNECTIONS;
  try {
    const directory = ownRuntimeDirectory();
    const leftByTheDead = mount.device === undefined ? [] : socketsFor(directory, mount.device);
    const path = newSocketPath(directory, mount.device ?? UNKNOWN_DEVICE, keeperPid());
    await once(server.listen(path), 'listening');
    chmodSync(path, 0o600);
    for (const dead of leftByTheDead) rmSync(dead, { force: true });
  } catch (error) {
    log.warn({ reason: messageOf(error) }, 'there is no control socket, so "status" will not work');
  }
  void mount.detached.then(() => server.close());
  return () =>
    Promise.race([service?.then(({ told }) => told(), ignore), sleep(TELLING_MS, undefined, { ref: false })]);
}
