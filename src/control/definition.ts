import type { ServiceDefinition } from '@grpc/grpc-js';
import { fromJSON } from '@grpc/proto-loader';
import protobuf from 'protobufjs';
import { packageText } from '../support/late.js';

/** A service of a .proto file in src/control. Fields are in camel case and always present, and integers are numbers. */
export function loadService(file: string, name: string): ServiceDefinition {
  const { root } = protobuf.parse(packageText(`src/control/${file}`));
  return fromJSON(root.toJSON(), { longs: Number, enums: String, defaults: true })[name] as ServiceDefinition;
}

let control: ServiceDefinition | undefined;

export const controlService = (): ServiceDefinition =>
  (control ??= loadService('control.proto', 'pnfsmount.v1.Control'));
