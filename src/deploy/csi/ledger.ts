/** What was published where. It is kept in files, so that it lasts as long as the mounts and not the process. */
import { createHash } from 'node:crypto';
import { mkdirSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { systemCodeOf } from '../../support/errors.js';
import type { PublishRequest } from './requests.js';

export interface Publication {
  readonly volumeId: string;
  readonly target: string;
  readonly digest: string;
  readonly isExclusive: boolean;
  readonly stopTimeoutMs: number;
  /** For mounting it again after a restart. Entries of the first release have none. */
  readonly request?: PublishRequest;
}

function read(path: string): Publication | undefined {
  try {
    return JSON.parse(readFileSync(path, 'utf8')) as Publication;
  } catch (error) {
    if (error instanceof SyntaxError || systemCodeOf(error) === 'ENOENT') return undefined;
    throw error;
  }
}

export class Ledger {
  constructor(private readonly directory: string) {
    mkdirSync(directory, { recursive: true, mode: 0o700 });
  }

  all(): Publication[] {
    return readdirSync(this.directory)
      .filter((name) => name.endsWith('.json'))
      .flatMap((name) => read(join(this.directory, name)) ?? []);
  }

  at(target: string): Publication | undefined {
    return read(this.#pathOf(target));
  }

  add(publication: Publication): void {
    const path = this.#pathOf(publication.target);
    writeFileSync(`${path}.new`, JSON.stringify(publication), { mode: 0o600 });
    renameSync(`${path}.new`, path);
  }

  remove(target: string): void {
    rmSync(this.secretsOf(target), { recursive: true, force: true });
    rmSync(this.#pathOf(target), { force: true });
  }

  /** The directory for the target's keytab and certificates, which goes with its entry. */
  secretsOf(target: string): string {
    return this.#pathOf(target).replace(/json$/, 'secrets');
  }

  #pathOf(target: string): string {
    return join(this.directory, `${createHash('sha256').update(target).digest('hex')}.json`);
  }
}
