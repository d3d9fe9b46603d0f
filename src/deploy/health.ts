/** grpc.health.v1 for one mount. */
import type { Server } from 'node:net';
import { type ServerWritableStream, status } from '@grpc/grpc-js';
import { loadService } from '../control/definition.js';
import { grpcListener, StatusError, unary } from './grpc.js';

const WATCH_POLL_MS = 250;

interface Question {
  readonly service: string;
}

type Serving = 'SERVING' | 'NOT_SERVING' | 'SERVICE_UNKNOWN';

export function healthServer(isReady: () => boolean): Server {
  function statusOf({ service }: Question): Serving {
    // FUSE is served by the event loop that runs this, so a loop that is stuck gives no answer at all.
    // A mount that waits for its server, or is saving its files, is alive: a restart could only lose data.
    if (service === 'liveness') return 'SERVING';
    if (service !== 'readiness' && service !== '') return 'SERVICE_UNKNOWN';
    return isReady() ? 'SERVING' : 'NOT_SERVING';
  }

  function check(question: Question): object {
    const serving = statusOf(question);
    if (serving !== 'SERVICE_UNKNOWN') return { status: serving };
    throw new StatusError(status.NOT_FOUND, 'the services are "liveness" and "readiness"');
  }

  function watch(call: ServerWritableStream<Question, object>): void {
    let told: Serving | undefined;
    const tell = (): void => {
      const serving = statusOf(call.request);
      if (serving !== told) call.write({ status: serving });
      told = serving;
    };
    const timer = setInterval(tell, WATCH_POLL_MS);
    call.on('close', () => clearInterval(timer));
    tell();
  }

  return grpcListener([loadService('health.proto', 'grpc.health.v1.Health'), { Check: unary(check), Watch: watch }]);
}
