import { createHash } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { buffer } from 'node:stream/consumers';
import { ExitCode, messageOf, systemCodeOf, UserError } from '../../support/errors.js';

const MAX_FILE_BYTES = 1024;
const MAX_USER_BYTES = 255;

/** The secret is private, so that no log line or JSON of this object can hold it. */
export class Chap {
  readonly #secret: Buffer;

  constructor(
    readonly user: string,
    secret: string,
  ) {
    this.#secret = Buffer.from(secret);
  }

  /** RFC 1994, section 4.1. */
  respond(hash: string, identifier: number, challenge: Buffer): Buffer {
    return createHash(hash).update(Buffer.of(identifier)).update(this.#secret).update(challenge).digest();
  }
}

/** The file holds the secret as one line of text. No message repeats any of it. */
export async function readChap(user: string, path: string): Promise<Chap> {
  if (!/^\P{Cc}+$/u.test(user) || Buffer.byteLength(user) > MAX_USER_BYTES) {
    const remedy = `Give chapuser= a name of 1 to ${MAX_USER_BYTES} bytes, with no control characters.`;
    throw new UserError(`${JSON.stringify(user)} cannot be a CHAP user.`, remedy, ExitCode.usage);
  }
  const refuse = (why: string): never => {
    const remedy = 'Give chapfile= a readable file that holds only the secret, on one line, in UTF-8.';
    throw new UserError(`the CHAP secret file ${path} ${why}.`, remedy, ExitCode.usage);
  };
  const bytes = await buffer(createReadStream(path, { end: MAX_FILE_BYTES })).catch((error: unknown) =>
    refuse(`cannot be read: ${systemCodeOf(error) ?? messageOf(error)}`),
  );
  if (bytes.length > MAX_FILE_BYTES) refuse(`is longer than ${MAX_FILE_BYTES} bytes`);
  const text = decode(bytes) ?? refuse('is not UTF-8, and has no byte-order mark');
  const [secret = refuse('is empty'), ...others] = text.split(/[\r\n]/).filter((line) => line.trim() !== '');
  if (others.length > 0) refuse('has more than one line');
  if (/[\p{Cc}\p{Cf}]/u.test(secret)) refuse('holds a control character or an invisible one');
  if (secret !== secret.trim()) refuse('has a space before or after the secret');
  return new Chap(user, secret);
}

function decode(bytes: Buffer): string | undefined {
  const encoding = { fffe: 'utf-16le', feff: 'utf-16be' }[bytes.toString('hex', 0, 2)] ?? 'utf-8';
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    return undefined;
  }
}
