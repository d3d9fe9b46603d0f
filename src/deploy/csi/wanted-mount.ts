/** The mount that a NodePublishVolume request asks for. */
import { createHash } from 'node:crypto';
import { parseOptions } from '../../mount/options/parse.js';
import type { MountOptions } from '../../mount/options/settings.js';
import { type Source, subdirectoryOf } from '../../mount/source.js';
import { idOf, type Permissions, readAttributes } from './attributes.js';
import { type PublishRequest, readCapability } from './requests.js';

const EXCLUSIVE_MODES = ['SINGLE_NODE_WRITER', 'SINGLE_NODE_READER_ONLY', 'SINGLE_NODE_SINGLE_WRITER'];

export interface WantedMount {
  readonly source: Source;
  readonly options: MountOptions;
  /** To be set on the volume's directory first. Empty for a read-only mount. */
  readonly permissions: Permissions;
  /** The pod's `fsGroup`, which is to be able to write in the volume's directory. */
  readonly writingGroup: number | undefined;
  /** The access mode allows one target a node. */
  readonly isExclusive: boolean;
  /** The same for two requests only if either mount would do for both. */
  readonly digest: string;
}

/** `secretOptions` name the files that hold the request's secrets. */
export function wantedMount(request: PublishRequest, secretOptions: readonly string[]): WantedMount {
  const { mountFlags, mode, volumeMountGroup } = readCapability(request.volumeCapability);
  const attributes = readAttributes(request.volumeContext, 'volume_context');
  const source = subdirectoryOf(attributes.share, attributes.subdirectory);
  const group = idOf('volume_mount_group', volumeMountGroup);
  const flags = attributes.mountOptions === '' ? mountFlags : [...mountFlags, attributes.mountOptions];

  // Pods run as any user. It is the caller who tries again, so that no mount appears after it has given up.
  const parse = (...lists: string[]): MountOptions =>
    parseOptions(['allow_other', ...secretOptions, ...lists, 'fg,retry=0']);
  // Where the volume's options and its attribute disagree, it is safer to refuse writes.
  const isReadOnly =
    request.readonly ||
    mode.endsWith('READER_ONLY') ||
    [parse(...flags), parse(attributes.mountOptions, ...mountFlags)].some((options) => options.flags.includes('ro'));
  const { permissions, isProvisioned } = attributes;
  return {
    source,
    options: { ...parse(...flags, isReadOnly ? 'ro' : ''), extraGroup: group },
    permissions: isReadOnly ? {} : isProvisioned ? { mode: permissions.mode } : permissions,
    writingGroup: isReadOnly ? undefined : group,
    isExclusive: EXCLUSIVE_MODES.includes(mode),
    // The ledger holds these, so what goes into one must stay as it is.
    digest: createHash('sha256')
      .update(JSON.stringify([source.text, flags, mode, request.readonly]))
      .digest('hex'),
  };
}
