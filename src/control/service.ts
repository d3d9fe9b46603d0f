import type { Socket } from 'node:net';
import { type handleUnaryCall, Server, ServerCredentials, status } from '@grpc/grpc-js';
import type { Mount } from '../mount/mount.js';
import { type Errno, ErrnoError, messageOf } from '../support/errors.js';
import { controlService } from './definition.js';

const CODE_BY_ERRNO: Partial<Record<Errno, status>> = {
  ENOENT: status.NOT_FOUND,
  EACCES: status.PERMISSION_DENIED,
  EPERM: status.PERMISSION_DENIED,
  EISDIR: status.INVALID_ARGUMENT,
  EINVAL: status.INVALID_ARGUMENT,
};

const unary =
  <Request, Reply>(answer: (request: Request) => Promise<Reply>): handleUnaryCall<Request, Reply> =>
  ({ request }, respond) => {
    answer(request).then(
      (reply) => respond(null, reply),
      (error: unknown) => {
        const code = error instanceof ErrnoError ? CODE_BY_ERRNO[error.errno] : undefined;
        respond({ code: code ?? status.INTERNAL, details: messageOf(error) });
      },
    );
  };

/** Gives a function that serves one connection. */
export function serveControl(mount: Mount): (socket: Socket) => void {
  const server = new Server({ 'grpc.enable_channelz': 0 });
  server.addService(controlService(), {
    GetStatus: unary(async () => mount.status()),
    GetLayout: unary(({ path }: { path: Buffer }) => mount.layoutOf(path)),
  });
  const injector = server.createConnectionInjector(ServerCredentials.createInsecure());
  return (socket) => injector.injectConnection(socket);
}
