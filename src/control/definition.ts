import { fileURLToPath } from 'node:url';
import type { ServiceDefinition } from '@grpc/grpc-js';
import { loadSync } from '@grpc/proto-loader';

/** A service of a .proto file in src/control. Fields are in camel case and always present, and integers are numbers. */
export function loadService(file: string, name: string): ServiceDefinition {
  const path = fileURLToPath(new URL(`../../src/control/${file}`, import.meta.url));
  return loadSync(path, { longs: Number, enums: String, defaults: true })[name] as ServiceDefinition;
}

let control: ServiceDefinition | undefined;

/** Read once, since an upgrade may replace the file. */
export const controlService = (): ServiceDefinition =>
  (control ??= loadService('control.proto', 'pnfsmount.v1.Control'));
