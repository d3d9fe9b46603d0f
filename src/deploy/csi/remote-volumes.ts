/**
 * Has `pnfs-mount csi-mounter` do the mounting. A process cannot start another outside its own pid namespace, so only
 * one that is already there can give a mount a daemon that outlives the plugin. The two speak CSI, and so need not be
 * of the same version.
 */
import { Client, credentials, type MethodDefinition, status } from '@grpc/grpc-js';
import { StatusError } from '../grpc.js';
import { readAttributes } from './attributes.js';
import type { PublishRequest, StatsRequest, UnpublishRequest, Volumes } from './requests.js';
import { csiService } from './services.js';

const PROBE_MS = 10_000;

/** As long as kubelet waits. The mounter goes on, and a repeated call learns the outcome. */
const CALL_MS = 120_000;

/** A channel of its own for each call, so that none sits out the pause after an earlier failure to connect. */
const CHANNEL_OPTIONS = { 'grpc.enable_http_proxy': 0, 'grpc.use_local_subchannel_pool': 1 };

export class RemoteVolumes implements Volumes {
  readonly #methods = { ...csiService('Identity'), ...csiService('Node') };

  constructor(private readonly socketPath: string) {}

  async probe(): Promise<void> {
    await this.#call('Probe', {}, PROBE_MS).catch(() => {
      throw this.#absence(status.FAILED_PRECONDITION);
    });
  }

  async publish(request: PublishRequest): Promise<void> {
    const { subdirectory, mountOptions, permissions } = readAttributes(request.volumeContext, 'volume_context');
    const extras = [...subdirectory, mountOptions, ...Object.values(permissions), ...Object.keys(request.secrets)];
    if (extras.some((extra) => extra !== undefined && extra !== '')) await this.#requireNewerMounter();
    await this.#call('NodePublishVolume', request);
  }

  async unpublish(request: UnpublishRequest): Promise<void> {
    await this.#call('NodeUnpublishVolume', request);
  }

  stats(request: StatsRequest): Promise<object> {
    return this.#call('NodeGetVolumeStats', request);
  }

  /** The first mounter ignores every attribute but the source, and would publish the whole share for writing. */
  async #requireNewerMounter(): Promise<void> {
    const reply = (await this.#call('NodeGetCapabilities', {}, PROBE_MS)) as {
      capabilities: { rpc: { type: string } }[];
    };
    if (reply.capabilities.some(({ rpc }) => rpc.type === 'VOLUME_MOUNT_GROUP')) return;
    const problem = "this node's mounter is too old for the volume's attributes or secrets. Upgrade it.";
    throw new StatusError(status.FAILED_PRECONDITION, problem);
  }

  #absence(code: status): StatusError {
    return new StatusError(
      code,
      `no mounter answers at ${this.socketPath}. Run "pnfs-mount csi-mounter" on this node.`,
    );
  }

  #call(name: string, request: object, limitMs: number = CALL_MS): Promise<object> {
    const { path, requestSerialize, responseDeserialize } = this.#methods[name] as MethodDefinition<object, object>;
    const client = new Client(`unix:${this.socketPath}`, credentials.createInsecure(), CHANNEL_OPTIONS);
    const options = { deadline: Date.now() + limitMs };
    return new Promise((resolve, reject) => {
      client.makeUnaryRequest(path, requestSerialize, responseDeserialize, request, options, (error, reply) => {
        client.close();
        if (!error) resolve(reply as object);
        else if (error.details.startsWith('No connection established')) reject(this.#absence(error.code));
        else reject(new StatusError(error.code, error.details));
      });
    });
  }
}
