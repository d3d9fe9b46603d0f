/** What the gRPC servers of the sidecar and the CSI plugin share. */
import { createServer, type Server as Listener } from 'node:net';
import {
  type handleUnaryCall,
  Server,
  ServerCredentials,
  type ServiceDefinition,
  status,
  type UntypedServiceImplementation,
} from '@grpc/grpc-js';
import { ignore } from '../support/async.js';
import { messageOf } from '../support/errors.js';
import { KiB, MiB } from '../support/range.js';

const SERVER_OPTIONS = {
  'grpc.enable_channelz': 0,
  'grpc.max_concurrent_streams': 256,
  // A Kubernetes Secret holds up to 1 MiB.
  'grpc.max_receive_message_length': MiB + 64 * KiB,
  // Or callers who say nothing could keep every connection for good.
  'grpc.max_connection_idle_ms': 60_000,
};

/** A failure that the caller is told of by its gRPC code. Any other is INTERNAL. */
export class StatusError extends Error {
  constructor(
    readonly code: status,
    message: string,
  ) {
    super(message);
  }
}

export function unary<Request>(
  answer: (request: Request) => object | Promise<object>,
): handleUnaryCall<Request, object> {
  return async ({ request }, respond) => {
    try {
      respond(null, await answer(request));
    } catch (error) {
      respond({ code: error instanceof StatusError ? error.code : status.INTERNAL, details: messageOf(error) });
    }
  };
}

/** A server that has yet to listen. */
export function grpcListener(...services: [ServiceDefinition, UntypedServiceImplementation][]): Listener {
  const server = new Server(SERVER_OPTIONS);
  for (const [definition, methods] of services) server.addService(definition, methods);
  const injector = server.createConnectionInjector(ServerCredentials.createInsecure());
  return createServer((socket) => injector.injectConnection(socket.on('error', ignore)));
}
