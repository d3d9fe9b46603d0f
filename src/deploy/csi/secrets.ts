/** Turns the secrets of a request into mount options. A keytab or certificate goes into a file that only we can read. */
import { mkdirSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { invalid, type TextMap } from './requests.js';

/** The three with a dot are the keys of a Secret of the type kubernetes.io/tls. */
const OPTION_BY_KEY: Readonly<Record<string, string>> = {
  keytab: 'keytab',
  'ca.crt': 'cafile',
  'tls.crt': 'certfile',
  'tls.key': 'keyfile',
};

/** CSI carries only text, so a keytab comes in base64. Its first byte is 5 in every version of the format. */
function decodeKeytab(text: string): Buffer {
  const bytes = Buffer.from(text, 'base64');
  if (/^[\sA-Za-z0-9+/=]+$/.test(text) && bytes[0] === 5) return bytes;
  throw invalid('the secret "keytab" must be a keytab in base64, as "base64 krb5.keytab" prints it');
}

/** Other keys are left alone, because a Secret may serve other programs too. */
export class SecretFiles {
  readonly options: readonly string[];
  readonly #contentByPath = new Map<string, Buffer>();
  #directory: string | undefined;

  /** `directory` is asked only if there is a file to keep, so that a controller with none needs nowhere to write. */
  constructor(secrets: TextMap, directory: () => string) {
    const options = [Object.entries(secrets).find(([key]) => /^mountoptions$/i.test(key))?.[1] ?? ''];
    for (const [key, option] of Object.entries(OPTION_BY_KEY)) {
      const text = secrets[key];
      if (!text) continue;
      this.#directory ??= directory();
      const path = join(this.#directory, key);
      this.#contentByPath.set(path, key === 'keytab' ? decodeKeytab(text) : Buffer.from(text));
      options.push(`${option}=${path.replaceAll(',', '\\,')}`);
    }
    this.options = options;
  }

  /** Replaces each file in one step, because a running mount reads it again when it needs it. */
  write(): void {
    for (const [path, content] of this.#contentByPath) {
      mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
      writeFileSync(`${path}.new`, content, { mode: 0o600 });
      renameSync(`${path}.new`, path);
    }
  }

  remove(): void {
    if (this.#directory !== undefined) rmSync(this.#directory, { recursive: true, force: true });
  }
}
