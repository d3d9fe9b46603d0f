/** The requests of src/control/csi.proto, and what they ask for. */
import { createHash } from 'node:crypto';
import { realpathSync } from 'node:fs';
import { basename, dirname, isAbsolute, join, resolve } from 'node:path';
import { status } from '@grpc/grpc-js';
import { parseOptions } from '../../mount/options/parse.js';
import type { MountOptions } from '../../mount/options/settings.js';
import { parseSource, type Source } from '../../mount/source.js';
import { UserError } from '../../support/errors.js';
import { StatusError } from '../grpc.js';

export interface UnpublishRequest {
  readonly volumeId: string;
  readonly targetPath: string;
}

export interface PublishRequest extends UnpublishRequest {
  readonly volumeCapability: {
    readonly mount?: { readonly fsType: string; readonly mountFlags: readonly string[] };
    /** A mode that csi.proto does not name arrives as a number. */
    readonly accessMode: { readonly mode: string | number } | null;
  } | null;
  readonly readonly: boolean;
  readonly volumeContext: Readonly<Record<string, string>>;
}

export interface StatsRequest {
  readonly volumeId: string;
  readonly volumePath: string;
}

/** The calls that act on this node's mounts. Each fails with a StatusError. */
export interface Volumes {
  probe(): Promise<void>;
  publish(request: PublishRequest): Promise<void>;
  unpublish(request: UnpublishRequest): Promise<void>;
  stats(request: StatsRequest): Promise<object>;
}

export interface WantedMount {
  readonly source: Source;
  readonly options: MountOptions;
  /** The access mode allows one target a node. */
  readonly isExclusive: boolean;
  /** The same for two requests only if either mount would do for both. */
  readonly digest: string;
}

const FILE_SYSTEM_TYPES = ['', 'pnfs', 'nfs', 'nfs4'];
const EXCLUSIVE_MODES = ['SINGLE_NODE_WRITER', 'SINGLE_NODE_READER_ONLY', 'SINGLE_NODE_SINGLE_WRITER'];

export const invalid = (message: string): StatusError => new StatusError(status.INVALID_ARGUMENT, message);

export function requireFields(fields: Readonly<Record<string, unknown>>): void {
  for (const [name, value] of Object.entries(fields)) if (!value) throw invalid(`${name} is required`);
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

function sourceOf({ source, server, share }: PublishRequest['volumeContext']): Source {
  if (source) return parseSource(source);
  if (!server || !share) throw invalid('volume_context needs "source" (server:/export), or "server" and "share"');
  return parseSource(`${/^[^[].*:|^:/.test(server) ? `[${server}]` : server}:${share}`);
}

export function wantedMount({ volumeCapability, readonly, volumeContext }: PublishRequest): WantedMount {
  const { mount, accessMode } = volumeCapability ?? {};
  const mode = accessMode?.mode;
  if (!mount) throw invalid('volume_capability must have the access type "mount": an export is no block device');
  if (typeof mode !== 'string' || mode === 'UNKNOWN') throw invalid('volume_capability needs a known access_mode');
  if (!FILE_SYSTEM_TYPES.includes(mount.fsType)) throw invalid('fs_type must be "pnfs", "nfs", "nfs4" or empty');
  try {
    const source = sourceOf(volumeContext);
    const access = readonly || mode.endsWith('READER_ONLY') ? 'ro' : '';
    // Pods run as any user. It is the caller who tries again, so that no mount appears after it has given up.
    const options = parseOptions(['allow_other', ...mount.mountFlags, access, 'fg,retry=0']);
    const asked = JSON.stringify([source.text, mount.mountFlags, mode, readonly]);
    const digest = createHash('sha256').update(asked).digest('hex');
    return { source, options, isExclusive: EXCLUSIVE_MODES.includes(mode), digest };
  } catch (error) {
    throw error instanceof UserError ? invalid(`${error.message} ${error.remedy}`) : error;
  }
}
