/**
 * Writes the demo's file, reads it back past every cache, and prints the two checksums. It is a process of its own
 * because one that waits for its own mount cannot even be killed.
 */
import { createHash, randomBytes, randomFillSync } from 'node:crypto';
import { closeSync, constants, openSync, readSync, writeFileSync } from 'node:fs';

const [path = '', size, rewrittenSize] = process.argv.slice(2);
const sha256 = (bytes: Buffer): string => createHash('sha256').update(bytes).digest('hex');

const written = randomBytes(Number(size));
writeFileSync(path, written);
writeFileSync(path, randomFillSync(written.subarray(0, Number(rewrittenSize))), { flag: 'r+' });

const read = Buffer.alloc(written.length);
const file = openSync(path, constants.O_RDONLY | constants.O_DIRECT);
for (let done = 0, length = 1; length > 0; done += length)
  length = readSync(file, read, done, read.length - done, done);
closeSync(file);

console.log(`${sha256(written)}\n${sha256(read)}`);
