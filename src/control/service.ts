/** The methods of control.proto, as the daemon of a mount serves them. */
import { once } from 'node:events';
import type { Socket } from 'node:net';
import {
  type handleUnaryCall,
  Metadata,
  Server,
  ServerCredentials,
  type ServerWritableStream,
  status,
} from '@grpc/grpc-js';
import type { Mount } from '../mount/mount.js';
import { ignore } from '../support/async.js';
import { type Errno, ErrnoError, messageOf } from '../support/errors.js';
import { controlService } from './definition.js';
import { streamTrace, type TracedCalls } from './trace-stream.js';

/** On one connection. */
const MAX_CALLS = 16;
const LONGEST_TIMER_MS = 2 ** 31 - 1;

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

/** Where a copy of pnfs-mount is: the path of Node, and the root of the package. */
export interface Installation {
  readonly node: string;
  readonly root: string;
}

/** Resolves once it is certain that a daemon of that copy will take over. Fails with the reason why none can. */
export type Restarter = (successor: Installation) => Promise<void>;

export interface ControlService {
  accept(socket: Socket): void;
  /** Resolves once all who wait for the mount's end have been told of it. */
  told(): Promise<unknown>;
}

export function serveControl(mount: Mount, restart?: Restarter): ControlService {
  const waiters = new Set<Promise<unknown>>();
  const awaitEnd = (stream: ServerWritableStream<object, object>): void => {
    const gone = once(stream, 'cancelled')
      .catch(ignore)
      .finally(() => waiters.delete(gone));
    waiters.add(gone);
    stream.sendMetadata(new Metadata());
    void mount.ended.then((unsaved) => stream.write({ unsaved }));
  };
  const server = new Server({ 'grpc.enable_channelz': 0, 'grpc.max_concurrent_streams': MAX_CALLS });
  server.addService(controlService(), {
    GetStatus: unary(async () => mount.status()),
    GetLayout: unary(({ path }: { path: Buffer }) => mount.layoutOf(path)),
    Trace: (stream: ServerWritableStream<object, TracedCalls>) => streamTrace(mount, stream),
    Sync: unary(async ({ limitMs }: { limitMs: number }) => ({
      unsaved: await mount.saveAll(Math.min(limitMs, LONGEST_TIMER_MS) || undefined),
    })),
    AwaitEnd: awaitEnd,
    Restart: unary(async (successor: Installation) => ({
      refusal: (await restart?.(successor).catch(messageOf)) ?? '',
    })),
  });
  const injector = server.createConnectionInjector(ServerCredentials.createInsecure());
  return { accept: (socket) => injector.injectConnection(socket), told: () => Promise.all(waiters) };
}
