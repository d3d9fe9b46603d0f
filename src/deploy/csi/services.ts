/** CSI's Identity and Node services. */
import type { Server } from 'node:net';
import { type ServiceDefinition, status } from '@grpc/grpc-js';
import { loadService } from '../../control/definition.js';
import { messageOf } from '../../support/errors.js';
import type { Logger } from '../../support/log.js';
import { grpcListener, StatusError, unary } from '../grpc.js';
import type { Volumes } from './requests.js';

/** PersistentVolumes name the plugin by this. */
export const DRIVER_NAME = 'pnfs-mount.csi';

/** Without the second, Kubernetes gives a ReadWriteOnce volume a mode that admits one pod, rather than one node. */
const CAPABILITIES = ['GET_VOLUME_STATS', 'SINGLE_NODE_MULTI_WRITER'];

export const csiService = (name: 'Identity' | 'Node'): ServiceDefinition => loadService('csi.proto', `csi.v1.${name}`);

export interface PluginFacts {
  readonly nodeId: string;
  readonly version: string;
}

export function csiServer(volumes: Volumes, { nodeId, version }: PluginFacts, log: Logger): Server {
  // Only the volume's id is logged: the specification counts mount flags as sensitive.
  const logged = <Request extends { volumeId: string }>(call: string, act: (request: Request) => Promise<unknown>) =>
    unary(async (request: Request) => {
      try {
        return (await act(request)) ?? {};
      } catch (error) {
        const code = status[error instanceof StatusError ? error.code : status.INTERNAL];
        log.warn({ call, volumeId: request.volumeId, code, reason: messageOf(error) }, 'a call failed');
        throw error;
      }
    });
  const identity = {
    GetPluginInfo: unary(() => ({ name: DRIVER_NAME, vendorVersion: version })),
    GetPluginCapabilities: unary(() => ({})),
    Probe: unary(() => volumes.probe().then(() => ({ ready: { value: true } }))),
  };
  const node = {
    NodePublishVolume: logged('publish', volumes.publish.bind(volumes)),
    NodeUnpublishVolume: logged('unpublish', volumes.unpublish.bind(volumes)),
    NodeGetVolumeStats: logged('stats', volumes.stats.bind(volumes)),
    NodeGetCapabilities: unary(() => ({ capabilities: CAPABILITIES.map((type) => ({ rpc: { type } })) })),
    NodeGetInfo: unary(() => ({ nodeId })),
  };
  return grpcListener([csiService('Identity'), identity], [csiService('Node'), node]);
}
