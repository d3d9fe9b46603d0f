/** Asks the daemon of a mount. */
import { once } from 'node:events';
import { connect } from 'node:net';
import { join, relative } from 'node:path';
import { Client, credentials, type MethodDefinition, type ServiceError, status } from '@grpc/grpc-js';
import type { FileLayout, MountStatus } from '../mount/inspection.js';
import { findOurMount, type OurMount } from '../mount/paths.js';
import { runtimeDirectoriesOf } from '../mount/runtime-directory.js';
import { UserError } from '../support/errors.js';
import { MiB } from '../support/range.js';
import { controlService } from './definition.js';
import { socketsFor, UNKNOWN_DEVICE } from './sockets.js';

const STATUS_MS = 15_000;
const LAYOUT_MS = 60_000;
const MAX_REPLY_BYTES = 64 * MiB;

/** The daemon has gone since the connection was made. */
export class DaemonGone extends UserError {}

export class ControlClient {
  readonly #service = controlService();
  readonly #client: Client;

  private constructor(
    private readonly mount: OurMount,
    socketPath: string,
  ) {
    this.#client = new Client(`unix:${socketPath}`, credentials.createInsecure(), {
      'grpc.enable_http_proxy': 0,
      'grpc.max_receive_message_length': MAX_REPLY_BYTES,
    });
  }

  /** `path` is a mount point, or lies in the mount. */
  static async open(path: string): Promise<ControlClient> {
    const mount = findOurMount(path);
    return new ControlClient(mount, await findSocket(mount));
  }

  async status(): Promise<MountStatus> {
    // The decoder puts lists and maps first, where they would bury the rest.
    const { fallbacks, devices, metastripe, ...rest } = await this.#call<MountStatus>('GetStatus', {}, STATUS_MS);
    return { ...rest, fallbacks, devices, ...(metastripe && { metastripe }) };
  }

  /** Of the path that the client was opened with. */
  async layout(): Promise<FileLayout> {
    const { root, mountPoint, path } = this.mount;
    const request = { path: Buffer.from(join(root, relative(mountPoint, path)).slice(1)) };
    const { ranges, directory, ...rest } = await this.#call<FileLayout>('GetLayout', request, LAYOUT_MS);
    return { ...rest, ranges, ...(directory && { directory }) };
  }

  close(): void {
    this.#client.close();
  }

  #call<Reply>(name: string, request: object, limitMs: number): Promise<Reply> {
    const { path, requestSerialize, responseDeserialize } = this.#service[name] as MethodDefinition<object, Reply>;
    const options = { deadline: Date.now() + limitMs };
    return new Promise((resolve, reject) => {
      this.#client.makeUnaryRequest(path, requestSerialize, responseDeserialize, request, options, (error, reply) =>
        error ? reject(this.#explain(error)) : resolve(reply as Reply),
      );
    });
  }

  #explain({ code, details }: ServiceError): UserError {
    const { mountPoint, path } = this.mount;
    if (code === status.UNAVAILABLE || code === status.CANCELLED) {
      return new DaemonGone(`the daemon of ${mountPoint} has ended.`, 'Its log says why.');
    }
    if (code === status.DEADLINE_EXCEEDED) {
      return new UserError(`the daemon of ${mountPoint} does not answer.`, 'It is stopped, or waits for its server.');
    }
    return new UserError(`cannot inspect ${path}: ${details}.`, 'Name a regular file that you can read.');
  }
}

async function findSocket({ device, mountPoint, owner }: OurMount): Promise<string> {
  const uid = process.geteuid?.() ?? 0;
  if (uid !== 0 && uid !== owner) {
    throw new UserError(`${mountPoint} was mounted by user ${owner}.`, 'Only that user and root can inspect it.');
  }
  // Whoever mounted a descriptor may have handed it to a daemon that runs as the caller.
  const directories = [...new Set([owner, uid])].flatMap(runtimeDirectoriesOf);
  const sockets = (name: string): string[] => directories.flatMap((directory) => socketsFor(directory, name));
  const named = sockets(device);
  const live = await Promise.all((named.length > 0 ? named : sockets(UNKNOWN_DEVICE)).map(ifListening));
  const [found, another] = live.flat();
  if (found !== undefined && another === undefined) return found;
  throw new UserError(
    `no daemon answers for ${mountPoint}.`,
    'If it has died, mount again, which replaces the dead mount. If it runs in a container, run this command there.',
  );
}

async function ifListening(path: string): Promise<string[]> {
  const socket = connect(path);
  return once(socket, 'connect')
    .then(
      () => [path],
      () => [],
    )
    .finally(() => socket.destroy());
}
