/** CSI's Identity, Node and Controller services, as gRPC servers. */
import type { Server } from 'node:net';
import { type ServiceDefinition, status, type UntypedServiceImplementation } from '@grpc/grpc-js';
import { loadService } from '../../control/definition.js';
import type { Logger } from '../../support/log.js';
import { grpcListener, unary } from '../grpc.js';
import type { Controller } from './controller.js';
import { asStatusError, type Volumes } from './requests.js';

/** PersistentVolumes and StorageClasses name the plugin by this. */
export const DRIVER_NAME = 'pnfs-mount.csi';

/** Without SINGLE_NODE_MULTI_WRITER, Kubernetes gives a ReadWriteOnce volume a mode that admits one pod, not one node. */
const NODE_CAPABILITIES = ['GET_VOLUME_STATS', 'SINGLE_NODE_MULTI_WRITER', 'VOLUME_CONDITION', 'VOLUME_MOUNT_GROUP'];
const CONTROLLER_CAPABILITIES = ['CREATE_DELETE_VOLUME', 'SINGLE_NODE_MULTI_WRITER'];

export const csiService = (name: 'Identity' | 'Node' | 'Controller'): ServiceDefinition =>
  loadService('csi.proto', `csi.v1.${name}`);

export interface PluginFacts {
  readonly nodeId: string;
  readonly version: string;
}

const listing = (types: readonly string[]) => unary(() => ({ capabilities: types.map((type) => ({ rpc: { type } })) }));

/** Only the volume's id or name is logged: the specification counts mount flags as sensitive. */
const logged = <Request extends { volumeId?: string; name?: string }>(
  log: Logger,
  call: string,
  act: (request: Request) => Promise<unknown>,
) =>
  unary(async (request: Request) => {
    try {
      return (await act(request)) ?? {};
    } catch (error) {
      const failure = asStatusError(error);
      const volumeId = request.volumeId ?? request.name;
      log.warn({ call, volumeId, code: status[failure.code], reason: failure.message }, 'a call failed');
      throw failure;
    }
  });

/** Every instance of a plugin must give the same capabilities, whichever services it serves itself. */
const identity = (version: string, probe: () => Promise<void>): [ServiceDefinition, UntypedServiceImplementation] => [
  csiService('Identity'),
  {
    GetPluginInfo: unary(() => ({ name: DRIVER_NAME, vendorVersion: version })),
    GetPluginCapabilities: unary(() => ({ capabilities: [{ service: { type: 'CONTROLLER_SERVICE' } }] })),
    Probe: unary(() => probe().then(() => ({ ready: { value: true } }))),
  },
];

const controllerService = (controller: Controller, log: Logger): [ServiceDefinition, UntypedServiceImplementation] => [
  csiService('Controller'),
  {
    CreateVolume: logged(log, 'create', controller.create.bind(controller)),
    DeleteVolume: logged(log, 'delete', controller.delete.bind(controller)),
    ValidateVolumeCapabilities: logged(log, 'validate', controller.validate.bind(controller)),
    ControllerGetCapabilities: listing(CONTROLLER_CAPABILITIES),
  },
];

/** All three services on one socket, which is how tools such as csi-sanity expect them. */
export function nodeServer(volumes: Volumes, controller: Controller, facts: PluginFacts, log: Logger): Server {
  const node = {
    NodePublishVolume: logged(log, 'publish', volumes.publish.bind(volumes)),
    NodeUnpublishVolume: logged(log, 'unpublish', volumes.unpublish.bind(volumes)),
    NodeGetVolumeStats: logged(log, 'stats', volumes.stats.bind(volumes)),
    NodeGetCapabilities: listing(NODE_CAPABILITIES),
    NodeGetInfo: unary(() => ({ nodeId: facts.nodeId })),
  };
  const probe = volumes.probe.bind(volumes);
  return grpcListener(identity(facts.version, probe), [csiService('Node'), node], controllerService(controller, log));
}

export const controllerServer = (controller: Controller, version: string, log: Logger): Server =>
  grpcListener(
    identity(version, async () => {}),
    controllerService(controller, log),
  );
