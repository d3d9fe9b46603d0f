/**
 * Writes the demo's file, reads it back past every cache, and prints the two checksums and how many of the empty files
 * that it made are listed. It is a process of its own because one that waits for its own mount cannot even be killed.
 */
import { createHash, randomBytes, randomFillSync } from 'node:crypto';
import { closeSync, constants, mkdirSync, openSync, readdirSync, readSync, writeFileSync } from 'node:fs';

const [path = '', size, rewrittenSize, directory = '', names] = process.argv.slice(2);
const sha256 = (bytes: Buffer): string => createHash('sha256').update(bytes).digest('hex');

const written = randomBytes(Number(size));
writeFileSync(path, written);
writeFileSync(path, randomFillSync(written.subarray(0, Number(rewrittenSize))), { flag: 'r+' });

const read = Buffer.alloc(written.length);
const file = openSync(path, constants.O_RDONLY | constants.O_DIRECT);
for (let done = 0, length = 1; length > 0; done += length)
  length = readSync(file, read, done, read.length - done, done);
closeSync(file);

function makeNames(count: number): number {
  if (count === 0) return 0;
  mkdirSync(directory);
  for (let number = 0; number < count; number++) writeFileSync(`${directory}/file-${number}`, '');
  return readdirSync(directory).length;
}

console.log([sha256(written), sha256(read), makeNames(Number(names))].join('\n'));
