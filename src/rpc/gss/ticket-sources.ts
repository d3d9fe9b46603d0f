/** Where this process may find a ticket: the caches that rpc.gssd would search, or a keytab. Only an agent calls it. */
import { lstatSync, readdirSync, type Stats } from 'node:fs';
import { hostname } from 'node:os';
import { basename, dirname, join } from 'node:path';
import type { KerberosHelper } from '../../native/kerberos.js';
import { messageOf, systemCodeOf } from '../../support/errors.js';
import { KerberosError } from './errors.js';

/** As `gssPrepare` takes them. */
export interface TicketSource {
  readonly cache: string;
  readonly keytab: string;
  readonly principal: string;
  /** Asked before the cache is read and again after, since someone else may make a file that was missing. */
  isOurs(): boolean;
}

const MAX_CACHES = 16;
const MAX_PRINCIPALS = 4;

/** The default cache, of whatever type, and then this user's `krb5cc*` files and directories, the newest first. */
export function userSources(library: KerberosHelper, uid: number): TicketSource[] {
  const found = ['/tmp', `/run/user/${uid}`]
    .flatMap(cachePathsIn)
    .flatMap((path) => {
      const stats = statsOf(path);
      return stats?.uid === uid ? [{ name: `${stats.isDirectory() ? 'DIR' : 'FILE'}:${path}`, stats }] : [];
    })
    .sort((a, b) => b.stats.mtimeMs - a.stats.mtimeMs)
    .slice(0, MAX_CACHES);
  const source = (cache: string, name: string): TicketSource => ({
    cache,
    keytab: '',
    principal: '',
    isOurs: () => isOwnCache(name, uid),
  });
  const usual = library.defaultTicketCache();
  return [source('', usual), ...found.filter(({ name }) => name !== usual).map(({ name }) => source(name, name))];
}

function cachePathsIn(directory: string): string[] {
  try {
    return readdirSync(directory).flatMap((name) => (name.startsWith('krb5cc') ? [join(directory, name)] : []));
  } catch {
    return [];
  }
}

function statsOf(path: string): Stats | undefined {
  try {
    return lstatSync(path);
  } catch {
    return undefined;
  }
}

/**
 * Being readable is not enough: anyone could leave their ticket under another's name, and be sent that user's files.
 * The kernel and the KCM daemon see to their own caches, by the uid of this process.
 */
export function isOwnCache(name: string, uid: number): boolean {
  const [, type = 'FILE', rest = ''] = /^(?:([A-Z]+):)?(.*)$/s.exec(name) ?? [];
  if (type !== 'FILE' && type !== 'DIR') return true;
  const owns = (path: string, kind: 'isFile' | 'isDirectory'): boolean => {
    try {
      const stats = lstatSync(path);
      return stats.uid === uid && stats[kind]();
    } catch (error) {
      return systemCodeOf(error) === 'ENOENT';
    }
  };
  if (type === 'FILE') return owns(rest, 'isFile');
  if (rest.startsWith(':')) return owns(dirname(rest.slice(1)), 'isDirectory') && owns(rest.slice(1), 'isFile');
  return owns(rest, 'isDirectory') && ticketFilesIn(rest).every((path) => owns(path, 'isFile'));
}

function ticketFilesIn(directory: string): string[] {
  const paths = statsOf(directory) === undefined ? [] : readdirSync(directory).map((name) => join(directory, name));
  return paths.filter((path) => basename(path).startsWith('tkt'));
}

/** The tickets that a keytab yields stay in this process's memory. */
export function keytabSources(library: KerberosHelper, path: string): TicketSource[] {
  const keytab = `FILE:${path}`;
  let principals: string[];
  try {
    principals = library.keytabPrincipals(keytab);
  } catch (error) {
    throw new KerberosError('badKeytab', `the keytab ${path} cannot be read (${messageOf(error)})`);
  }
  if (principals.length === 0) throw new KerberosError('badKeytab', `the keytab ${path} holds no keys`);
  return rankPrincipals(principals, hostname())
    .slice(0, MAX_PRINCIPALS)
    .map((principal) => ({ cache: `MEMORY:${principal}`, keytab, principal, isOurs: () => true }));
}

/** In the order of rpc.gssd(8), and then any other, such as that of a service account. */
export function rankPrincipals(principals: readonly string[], host: string): string[] {
  const services = ['root/', 'nfs/', 'host/'];
  const starts = [
    `${host.replace(/\..*/, '').toUpperCase()}$@`,
    ...services.map((service) => `${service}${host.toLowerCase()}@`),
    ...services,
    '',
  ];
  const rank = (principal: string): number => starts.findIndex((start) => principal.startsWith(start));
  return [...new Set(principals)].sort((a, b) => rank(a) - rank(b));
}
