/** The requests of src/control/csi.proto, and the checks and error codes that the calls share. */
import { realpathSync } from 'node:fs';
import { basename, dirname, isAbsolute, join, resolve } from 'node:path';
import { status } from '@grpc/grpc-js';
import { RpcError } from '../../rpc/errors.js';
import { type Errno, ErrnoError, ExitCode, type FailureKind, messageOf, UserError } from '../../support/errors.js';
import { StatusError } from '../grpc.js';

export type TextMap = Readonly<Record<string, string>>;

export interface VolumeCapability {
  readonly mount?: {
    readonly fsType: string;
    readonly mountFlags: readonly string[];
    /** The pod's `fsGroup`. */
    readonly volumeMountGroup: string;
  };
  /** A mode that csi.proto does not name arrives as a number. */
  readonly accessMode: { readonly mode: string | number } | null;
}

export interface UnpublishRequest {
  readonly volumeId: string;
  readonly targetPath: string;
}

export interface PublishRequest extends UnpublishRequest {
  readonly volumeCapability: VolumeCapability | null;
  readonly readonly: boolean;
  readonly secrets: TextMap;
  readonly volumeContext: TextMap;
}

export interface StatsRequest {
  readonly volumeId: string;
  readonly volumePath: string;
}

export interface CreateRequest {
  readonly name: string;
  readonly capacityRange: { readonly requiredBytes: number; readonly limitBytes: number } | null;
  readonly volumeCapabilities: readonly VolumeCapability[];
  readonly parameters: TextMap;
  readonly secrets: TextMap;
  readonly volumeContentSource: object | null;
  readonly mutableParameters: TextMap;
}

export interface DeleteRequest {
  readonly volumeId: string;
  readonly secrets: TextMap;
}

export interface ValidateRequest extends DeleteRequest {
  readonly volumeContext: TextMap;
  readonly volumeCapabilities: readonly VolumeCapability[];
}

/** The calls that act on this node's mounts. */
export interface Volumes {
  probe(): Promise<void>;
  publish(request: PublishRequest): Promise<void>;
  unpublish(request: UnpublishRequest): Promise<void>;
  stats(request: StatsRequest): Promise<object>;
}

const FILE_SYSTEM_TYPES = ['', 'pnfs', 'nfs', 'nfs4'];

const CODE_BY_KIND: Readonly<Record<FailureKind, status>> = {
  missing: status.NOT_FOUND,
  refused: status.PERMISSION_DENIED,
  unavailable: status.UNAVAILABLE,
};

const CODE_BY_ERRNO: Partial<Record<Errno, status>> = {
  ENOENT: status.NOT_FOUND,
  EACCES: status.PERMISSION_DENIED,
  EPERM: status.PERMISSION_DENIED,
  EROFS: status.PERMISSION_DENIED,
  ENOSPC: status.RESOURCE_EXHAUSTED,
  EDQUOT: status.RESOURCE_EXHAUSTED,
  ENOTDIR: status.FAILED_PRECONDITION,
  ENOTEMPTY: status.FAILED_PRECONDITION,
  EXDEV: status.FAILED_PRECONDITION,
};

export const invalid = (message: string): StatusError => new StatusError(status.INVALID_ARGUMENT, message);

export function asStatusError(error: unknown): StatusError {
  if (error instanceof StatusError) return error;
  if (error instanceof UserError) {
    const { message, remedy, exitCode, kind } = error;
    const otherwise = exitCode === ExitCode.usage ? status.INVALID_ARGUMENT : status.INTERNAL;
    return new StatusError(kind === undefined ? otherwise : CODE_BY_KIND[kind], `${message} ${remedy}`);
  }
  if (error instanceof RpcError) return new StatusError(status.UNAVAILABLE, error.message);
  const code = error instanceof ErrnoError ? CODE_BY_ERRNO[error.errno] : undefined;
  return new StatusError(code ?? status.INTERNAL, messageOf(error));
}

export function requireFields(fields: Readonly<Record<string, unknown>>): void {
  for (const [name, value] of Object.entries(fields)) if (!value) throw invalid(`${name} is required`);
}

/** Fails unless a volume can be used in this way. */
export function readCapability(
  capability: VolumeCapability | null,
): NonNullable<VolumeCapability['mount']> & { readonly mode: string } {
  const { mount, accessMode } = capability ?? {};
  const mode = accessMode?.mode;
  if (!mount) throw invalid('volume_capability must have the access type "mount": an export is no block device');
  if (typeof mode !== 'string' || mode === 'UNKNOWN') throw invalid('volume_capability needs a known access_mode');
  if (!FILE_SYSTEM_TYPES.includes(mount.fsType)) throw invalid('fs_type must be "pnfs", "nfs", "nfs4" or empty');
  return { ...mount, mode };
}

/** As the mount table shows it. The target itself is not looked at: its daemon may be waiting for its server. */
export function canonicalTarget(path: string): string {
  const absolute = resolve(path);
  if (!isAbsolute(path) || path.includes('\0') || absolute === '/') {
    throw invalid(`${JSON.stringify(path)} is not an absolute path that can be mounted on`);
  }
  try {
    return join(realpathSync.native(dirname(absolute)), basename(absolute));
  } catch {
    return absolute;
  }
}

/** Lets one call at a time work on each thing. The specification has the others fail, and their callers try again. */
export class PendingCalls {
  readonly #subjects = new Set<string>();

  has(subject: string): boolean {
    return this.#subjects.has(subject);
  }

  async alone<T>(subject: string, work: () => Promise<T>): Promise<T> {
    if (this.has(subject)) throw new StatusError(status.ABORTED, `an operation on ${subject} is pending`);
    this.#subjects.add(subject);
    return work().finally(() => this.#subjects.delete(subject));
  }
}
