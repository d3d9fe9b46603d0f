/** Turns a failure to reach an export into words for a person. */
import { hasStatus, Nfs4Error } from '../nfs4/errors.js';
import { RpcError } from '../rpc/errors.js';
import { ErrnoError, ExitCode, type FailureKind, messageOf, systemCodeOf, UserError } from '../support/errors.js';
import type { MountOptions } from './options/settings.js';
import type { Source } from './source.js';

/** A failure that may pass: the server is down, or the network is not up yet. */
export class ServerUnavailable extends UserError {
  override readonly kind = 'unavailable';
}

const failure = (kind: FailureKind, cause: string, remedy: string): UserError =>
  new UserError(cause, remedy, ExitCode.mountFailed, kind);

/** What was being tried. */
export interface Attempt {
  readonly source: Source;
  readonly options: MountOptions;
  /** The host and port that were dialled. */
  readonly server: string;
  /** Unknown if the session failed. */
  readonly localPort?: number;
}

const UNREACHABLE: Readonly<Record<string, string>> = {
  ECONNREFUSED: 'the connection was refused',
  ETIMEDOUT: 'the connection timed out',
  EHOSTUNREACH: 'there is no route to the host',
  ENETUNREACH: 'the network is unreachable',
};
const CHECK_THE_SERVER =
  'Check the address and the port, that the NFS server runs, and that no firewall is in the way.';

export function explain(error: unknown, attempt: Attempt): unknown {
  if (error instanceof RpcError) return explainTransport(error, attempt);
  return error instanceof ErrnoError ? explainRefusal(error, attempt) : error;
}

function explainTransport(error: RpcError, attempt: Attempt): UserError {
  const { server } = attempt;
  switch (error.code) {
    case 'unreachable':
      return explainUnreachable(error, attempt);
    case 'timeout':
      return new ServerUnavailable(`${server} does not answer.`, CHECK_THE_SERVER);
    case 'disconnected':
    case 'aborted':
      return new ServerUnavailable(`${server} closed the connection without an answer.`, CHECK_THE_SERVER);
    case 'auth':
      return sourcePortRefusal(attempt) ?? flavourRefusal(attempt);
    case 'version':
      return new UserError(`${server} does not serve NFS version 4.`, 'Check the port, and enable NFS 4.1 there.');
    default:
      return new UserError(`${server} does not answer as an NFS server: ${error.message}.`, 'Check the port.');
  }
}

function explainUnreachable(error: RpcError, { source, options, server }: Attempt): UserError {
  const code = systemCodeOf(error.cause) ?? messageOf(error.cause);
  if (!/^(ENOTFOUND|ENODATA|EAI_)/.test(code)) {
    return new ServerUnavailable(`cannot reach ${server}: ${UNREACHABLE[code] ?? code}.`, CHECK_THE_SERVER);
  }
  // A name is most often just misspelt, so it is waited for only by those who asked to wait.
  const isAwaited = options.retryInBackground || options.retryMs !== undefined;
  const cause = `cannot resolve the name ${source.host} (${code}).`;
  const remedy = 'Check its spelling, or give an address.';
  return isAwaited ? new ServerUnavailable(cause, remedy) : failure('unavailable', cause, remedy);
}

function explainRefusal(error: ErrnoError, attempt: Attempt): UserError {
  const { source, options, server } = attempt;
  const { host, path } = source;
  if (hasStatus(error, 'MINOR_VERS_MISMATCH', 'OP_ILLEGAL')) {
    const versions = options.minorVersions.map((minor) => `4.${minor}`).sort();
    const remedy = versions.length === 1 ? 'Leave out vers=, or enable it' : 'pNFS needs 4.1 or later: enable it';
    return new UserError(`${server} does not speak NFS ${versions.join(' or ')}.`, `${remedy} on the server.`);
  }
  if (hasStatus(error, 'DELAY', 'GRACE')) return new ServerUnavailable(`${server} is not ready.`, 'Try again later.');
  if (hasStatus(error, 'WRONGSEC')) return flavourRefusal(attempt);
  const checkExports = 'Check the path, and that it is exported to this host ("exportfs -v" on a Linux server).';
  switch (error.errno) {
    case 'ENOENT':
      return failure('missing', `${host} has no export ${path}.`, checkExports);
    case 'ENOTDIR':
      return failure('missing', `${path} on ${host} is not a directory.`, checkExports);
    case 'ELOOP':
      return failure('missing', `${path} on ${host} leads through too many symbolic links.`, checkExports);
    case 'EPERM':
    case 'EACCES':
      return (
        (error.errno === 'EPERM' ? sourcePortRefusal(attempt) : undefined) ??
        failure('refused', `${host} refused ${path}: permission denied.`, `${checkExports}${portHint(attempt)}`)
      );
    default: {
      const remedy = error instanceof Nfs4Error ? "The server's log may say why." : checkExports;
      return new UserError(`${host} could not serve ${path}: ${error.message}.`, remedy);
    }
  }
}

const isPrivileged = ({ localPort, options }: Attempt): boolean =>
  localPort === undefined ? options.reservedPort && process.geteuid?.() === 0 : localPort < 1024;

/** Address translation can change the port on the way, and some servers give no status of its own to this refusal. */
const portHint = (attempt: Attempt): string =>
  isPrivileged(attempt)
    ? ' Behind NAT or a proxy, the source port changes, and the export needs "insecure".'
    : ' If it accepts only source ports below 1024, run as root or add "insecure" to the export.';

function sourcePortRefusal(attempt: Attempt): UserError | undefined {
  if (isPrivileged(attempt)) return undefined;
  const { source, options } = attempt;
  const remedy = process.geteuid?.() === 0 && !options.reservedPort ? 'Leave out noresvport' : 'Run as root';
  return failure(
    'refused',
    `${source.host} refused ${source.path}: it accepts only source ports below 1024.`,
    `${remedy}, or add "insecure" to the export.`,
  );
}

const flavourRefusal = ({ source, options }: Attempt): UserError =>
  failure(
    'refused',
    `${source.host} refused ${source.path}: it does not accept sec=${options.flavors?.join(':') ?? 'sys'} from this host.`,
    'Compare sec= with the export. For Kerberos, run kinit or give keytab=.',
  );
