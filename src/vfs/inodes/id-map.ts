/** Translates between the server's owner strings and this host's user and group ids. */
import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { hostname } from 'node:os';
import type { Attributes } from '../../nfs4/wire/attributes.js';
import { Mutex } from '../../support/async.js';
import { now } from '../../support/clock.js';

export const NOBODY = 65534;

type Database = 'passwd' | 'group';
type Owners = Pick<Attributes, 'owner' | 'group'>;

/** Finds a user or group of this host by its name or its number. */
export type Directory = (database: Database, key: string) => Promise<{ name: string; id: number } | undefined>;

const MAX_NAMES = 16_384;
const KEEP_MS = 600_000;
const GETENT_MS = 5000;

/** The largest is (uid_t) -1, which is nobody's id. */
const idIn = (text: string): number | undefined =>
  /^\d{1,10}$/.test(text) && Number(text) < 2 ** 32 - 1 ? Number(text) : undefined;

/** getent(1) sees every source of names, LDAP included, and cannot block the event loop. */
const getent: Directory = (database, key) =>
  new Promise((resolve) => {
    execFile('getent', [database, '--', key], { timeout: GETENT_MS, cwd: '/' }, (error, line) => {
      const [name = '', , number = ''] = line.split(':');
      const id = idIn(number);
      resolve(error === null && id !== undefined ? { name, id } : undefined);
    });
  });

/** As rpc.idmapd finds it. A host that belongs to no domain takes that of its Kerberos principal, if it has one. */
export function defaultDomain(principal = ''): string {
  let configuration = '';
  try {
    configuration = readFileSync('/etc/idmapd.conf', 'utf8');
  } catch {
    // Most hosts have none.
  }
  const own = /^\s*Domain\s*=\s*(\S+)/im.exec(configuration)?.[1] ?? /\.(.+)/.exec(hostname())?.[1];
  return own ?? /@([^@]+)$/.exec(principal)?.[1] ?? 'localdomain';
}

/** Owners travel as numbers in decimal, or as `name@domain` (RFC 5661, section 5.9). */
export class IdMap {
  readonly #domain: string;
  readonly #idsByName = new Map<string, { id: number; learntAt: number }>();
  readonly #asking = new Mutex();

  constructor(
    domain: string = defaultDomain(),
    private readonly directory: Directory = getent,
  ) {
    this.#domain = domain.toLowerCase();
  }

  /** Whether `idsOf` can answer without `learn`. */
  knows({ owner, group }: Owners): boolean {
    return this.#find('passwd', owner, KEEP_MS) !== undefined && this.#find('group', group, KEEP_MS) !== undefined;
  }

  idsOf({ owner, group }: Owners): { uid: number; gid: number } {
    return {
      uid: this.#find('passwd', owner, Infinity) ?? NOBODY,
      gid: this.#find('group', group, Infinity) ?? NOBODY,
    };
  }

  learn({ owner, group }: Owners): Promise<void> {
    return this.#asking.run(async () => {
      await this.#learn('passwd', owner);
      await this.#learn('group', group);
    });
  }

  /** For a server that refuses numbers. An id that has no name stays a number. */
  async nameOf(database: Database, id: number | undefined): Promise<string | undefined> {
    if (id === undefined) return undefined;
    const found = await this.directory(database, String(id));
    return found ? `${found.name}@${this.#domain}` : String(id);
  }

  #find(database: Database, owner: string | undefined, maxAgeMs: number): number | undefined {
    const id = idIn(owner ?? '');
    if (id !== undefined) return id;
    const name = this.#localName(owner);
    if (name === undefined) return NOBODY;
    const known = this.#idsByName.get(`${database} ${name}`);
    return known !== undefined && now() - known.learntAt < maxAgeMs ? known.id : undefined;
  }

  #localName(owner = ''): string | undefined {
    const [, name, domain] = /^([^\0]+)@([^@]+)$/.exec(owner) ?? [];
    return domain?.toLowerCase() === this.#domain ? name : undefined;
  }

  async #learn(database: Database, owner: string | undefined): Promise<void> {
    const name = this.#localName(owner);
    if (name === undefined || this.#find(database, owner, KEEP_MS) !== undefined) return;
    const found = await this.directory(database, name);
    if (this.#idsByName.size >= MAX_NAMES) this.#idsByName.clear();
    // getent takes a name of digits for an id, which would make root of `0@domain`.
    this.#idsByName.set(`${database} ${name}`, { id: found?.name === name ? found.id : NOBODY, learntAt: now() });
  }
}
