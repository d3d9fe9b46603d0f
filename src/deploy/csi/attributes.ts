/**
 * Reads the attributes of a volume and the parameters of a StorageClass. They have the names that csi-driver-nfs gives
 * them, in any letter case. One that is not known is refused: to ignore it could show a pod what is not its own.
 */
import { parseSource, type Source } from '../../mount/source.js';
import { didYouMean } from '../../mount/suggest.js';
import { invalid } from './requests.js';

const NAMES = ['source', 'server', 'share', 'subDir', 'mountOptions', 'mountPermissions', 'uid', 'gid', 'onDelete'];

/** Kubernetes adds keys of its own under these. */
const FROM_KUBERNETES = /^(csi\.storage\.k8s\.io|storage\.kubernetes\.io)\//;

const PLACEHOLDERS: Readonly<Record<string, string>> = {
  'pvc.metadata.name': 'csi.storage.k8s.io/pvc/name',
  'pvc.metadata.namespace': 'csi.storage.k8s.io/pvc/namespace',
  'pv.metadata.name': 'csi.storage.k8s.io/pv/name',
};

export const DELETE_POLICIES = ['delete', 'retain', 'archive'] as const;
export type DeletePolicy = (typeof DELETE_POLICIES)[number];

const MAX_NAME_BYTES = 255;
const LARGEST_ID = 2 ** 32 - 2;

/** What is set on the volume's own directory. */
export interface Permissions {
  readonly mode?: number;
  readonly uid?: number;
  readonly gid?: number;
}

export interface VolumeAttributes {
  readonly share: Source;
  /** The names that lead from the share to the volume. None for the whole share. */
  readonly subdirectory: readonly string[];
  readonly mountOptions: string;
  readonly permissions: Permissions;
  readonly onDelete: DeletePolicy;
  /** A controller made the volume, and set its owner then. */
  readonly isProvisioned: boolean;
}

type Values = ReadonlyMap<string, string>;

/** `field` is the name of the map in the request, for messages. Fails with a StatusError or a UserError. */
export function readAttributes(given: Readonly<Record<string, string>>, field: string): VolumeAttributes {
  const values = byLowerCaseName(given, field);
  return {
    share: shareOf(values, field),
    subdirectory: namesIn(fillPlaceholders(values.get('subdir') ?? '', values)),
    mountOptions: values.get('mountoptions') ?? '',
    permissions: {
      mode: modeOf(values.get('mountpermissions')),
      uid: idOf('uid', values.get('uid')),
      gid: idOf('gid', values.get('gid')),
    },
    onDelete: policyOf(values.get('ondelete')),
    isProvisioned: values.has('storage.kubernetes.io/csiprovisioneridentity'),
  };
}

function byLowerCaseName(given: Readonly<Record<string, string>>, field: string): Values {
  const values = new Map<string, string>();
  for (const [key, value] of Object.entries(given)) {
    const name = key.toLowerCase();
    if (!FROM_KUBERNETES.test(name) && !NAMES.some((known) => known.toLowerCase() === name)) {
      const known = `${didYouMean(key, NAMES)}The keys are ${NAMES.join(', ')}.`;
      throw invalid(`${field} has the unknown key ${JSON.stringify(key)}. ${known}`);
    }
    if ((values.get(name) ?? value) !== value) throw invalid(`${field} gives two values for ${JSON.stringify(key)}`);
    values.set(name, value);
  }
  return values;
}

function shareOf(values: Values, field: string): Source {
  const [source, server, share] = ['source', 'server', 'share'].map((name) => values.get(name));
  const whole = source ? parseSource(source) : undefined;
  if (whole !== undefined && !server && !share) return whole;
  const [name, path] = [server || whole?.host, share || whole?.path];
  if (!name || !path) throw invalid(`${field} needs "source" (server:/export), or "server" and "share"`);
  const host = /^[^[].*:|^:/.test(name) ? `[${name}]` : name;
  const joined = parseSource(`${host}:${path.startsWith('/') ? '' : '/'}${path}`);
  if (whole === undefined || (whole.host === joined.host && whole.path === joined.path)) return whole ?? joined;
  throw invalid(`${field} names one export in "source", and another in "server" or "share"`);
}

/** One that stayed as it is, or became nothing, would give several claims one directory. */
function fillPlaceholders(text: string, values: Values): string {
  return text.replace(/\$\{([^}]*)\}/g, (placeholder, name: string) => {
    if (!Object.hasOwn(PLACEHOLDERS, name)) {
      throw invalid(`subDir has the unknown placeholder ${placeholder}. Use ${Object.keys(PLACEHOLDERS).join(', ')}.`);
    }
    const value = values.get(PLACEHOLDERS[name] as string);
    if (value) return value;
    throw invalid(`nothing was given for ${placeholder}. Run the provisioner with --extra-create-metadata.`);
  });
}

function namesIn(path: string): string[] {
  const names = path.split('/').filter((name) => name !== '' && name !== '.');
  if (names.includes('..')) throw invalid(`subDir ${JSON.stringify(path)} holds "..", and must stay within its share`);
  if (names.some((name) => name.includes('\0') || Buffer.byteLength(name) > MAX_NAME_BYTES)) {
    throw invalid(`subDir has a name with a zero byte, or one of over ${MAX_NAME_BYTES} bytes`);
  }
  return names;
}

/** As in csi-driver-nfs, 0 leaves the mode alone. */
function modeOf(text: string | undefined): number | undefined {
  if (!text) return undefined;
  if (/^0*[0-7]{1,4}$/.test(text)) return Number.parseInt(text, 8) || undefined;
  throw invalid(`mountPermissions ${JSON.stringify(text)} is not an octal mode, such as "0775"`);
}

export function idOf(name: string, text: string | undefined): number | undefined {
  if (!text) return undefined;
  if (/^\d+$/.test(text) && Number(text) <= LARGEST_ID) return Number(text);
  throw invalid(`${name} ${JSON.stringify(text)} is not a number from 0 to ${LARGEST_ID}`);
}

function policyOf(text: string | undefined): DeletePolicy {
  const policy = DELETE_POLICIES.find((name) => name === (text || 'delete').toLowerCase());
  if (policy === undefined) throw invalid(`onDelete must be one of ${DELETE_POLICIES.join(', ')}`);
  return policy;
}
