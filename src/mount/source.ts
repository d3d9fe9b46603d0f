import { isIPv6 } from 'node:net';
import { ExitCode, UserError } from '../support/errors.js';

/** An export, as named on the command line or in fstab. */
export interface Source {
  /** As written. The mount table shows this, so that `mount -a` knows its own work. */
  readonly text: string;
  readonly host: string;
  /** Only a URL can name one. */
  readonly port?: number;
  /** Absolute, with no empty or `.` component and no trailing slash. */
  readonly path: string;
  /** This many names at the end of the path may not be symbolic links, which could lead anywhere on the server. */
  readonly confinedNames?: number;
}

const FORMS = 'Write it as server:/export, [::1]:/export or nfs://server:port/export.';
const HOST_NAME = /^[\p{L}\p{N}_][\p{L}\p{N}_.-]{0,252}$/u;
const MAX_PATH_BYTES = 4095;

/** A source that breaks a rule. `parseSource` adds which source. */
class Malformed extends Error {
  constructor(
    problem: string,
    readonly remedy: string = FORMS,
  ) {
    super(problem);
  }
}

export function parseSource(text: string): Source {
  try {
    if (text.startsWith('\uFEFF')) {
      throw new Malformed('it begins with a byte-order mark', 'Save the file that names it as UTF-8 without one.');
    }
    return { text, ...(isUrl(text) ? parseUrl(text) : parseHostAndPath(text)) };
  } catch (error) {
    if (!(error instanceof Malformed)) throw error;
    throw new UserError(`${JSON.stringify(text)} is not an export: ${error.message}.`, error.remedy, ExitCode.usage);
  }
}

/** A directory that is sure to lie within `share`. */
export function subdirectoryOf(share: Source, names: readonly string[]): Source {
  if (names.length === 0) return share;
  const written = isUrl(share.text) ? names.map(encodeURIComponent) : names;
  return { ...parseSource([share.text.replace(/\/+$/, ''), ...written].join('/')), confinedNames: names.length };
}

/** `nas://export` is a server and a path with a doubled slash, unless the server's name is a well-known scheme. */
const isUrl = (text: string): boolean => /^(p?nfs4?|https?|smb|cifs|ftp|file|iscsi):\/\//i.test(text);

function parseHostAndPath(text: string): Omit<Source, 'text'> {
  const [, host, path] = /^(\[[^\]]*\]|[^:/]*):(.*)$/s.exec(text) ?? [];
  if (host === undefined || path === undefined) throw new Malformed('it has no colon after the server');
  const beforePath = text.slice(0, Math.max(0, text.indexOf(':/')));
  if (isIPv6(beforePath)) throw new Malformed('an IPv6 address needs brackets', `Write [${beforePath}]:/export.`);
  const [, port, rest] = /^(\d+):?(\/.*)$/s.exec(path) ?? [];
  if (port !== undefined)
    throw new Malformed('a port does not go there', `Write ${host}:${rest} with -o port=${port}.`);
  if (!path.startsWith('/')) throw new Malformed('its path does not begin with a slash');
  return { host: checkHost(host), path: normalisePath(path) };
}

/** RFC 7532, section 2.8.1. */
function parseUrl(text: string): Omit<Source, 'text'> {
  const [, host, port, path = '/'] = /^nfs:\/\/(\[[^\]]*\]|[^:/]*)(?::(\d*))?(\/.*)?$/is.exec(text) ?? [];
  if (host === undefined) throw new Malformed('it is not a valid nfs:// URL');
  if (path.includes('?')) throw new Malformed('a URL takes no query', 'Give options with -o, or write "?" as %3F.');
  if (port && (Number(port) < 1 || Number(port) > 65535)) throw new Malformed('its port is not from 1 to 65535');
  return { host: checkHost(host), ...(port ? { port: Number(port) } : {}), path: normalisePath(decode(path)) };
}

function decode(path: string): string {
  try {
    return decodeURIComponent(path);
  } catch {
    throw new Malformed('it has a bad percent escape', 'Write "%" as %25, or use the form server:/export.');
  }
}

function checkHost(host: string): string {
  if (host === '') throw new Malformed('it names no server');
  const bracketed = /^\[(.*)\]$/s.exec(host)?.[1];
  if (bracketed === undefined ? HOST_NAME.test(host) : isIPv6(bracketed)) return bracketed ?? host;
  throw new Malformed(`${JSON.stringify(host)} is neither a host name nor an address`);
}

function normalisePath(path: string): string {
  const names = path.split('/').filter((name) => name !== '' && name !== '.');
  if (names.includes('..')) throw new Malformed('its path holds ".."', 'Give the path as the server exports it.');
  if (path.includes('\0')) throw new Malformed('its path holds a zero byte');
  if (Buffer.byteLength(path) > MAX_PATH_BYTES) throw new Malformed(`its path is over ${MAX_PATH_BYTES} bytes long`);
  return `/${names.join('/')}`;
}
