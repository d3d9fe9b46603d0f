/** The data tests, which every path that file data can take must pass. */
import { createHash } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { open, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { seeded } from './random.js';

export const KiB = 1024;
export const MiB = 1024 * KiB;

export const sha256 = (bytes) => createHash('sha256').update(bytes).digest('hex');

export async function sha256OfFile(path) {
  const hash = createHash('sha256');
  for await (const chunk of createReadStream(path, { highWaterMark: MiB })) hash.update(chunk);
  return hash.digest('hex');
}

/** The server's own view of a file in a lab's export. */
export const sha256OnLab = (lab) => async (name) => (await lab.exec(`sha256sum <${name}`)).slice(0, 64);

/** Writes seeded bytes in pieces of 1 MiB, and gives their SHA-256. `afterPiece` is told how many have been written. */
export async function writeSeededFile(path, size, { seed = path, afterPiece } = {}) {
  const random = seeded(seed);
  const hash = createHash('sha256');
  const file = await open(path, 'w');
  try {
    for (let written = 0; written < size; ) {
      const piece = random.bytes(Math.min(MiB, size - written));
      hash.update(piece);
      await file.writeFile(piece);
      written += piece.length;
      await afterPiece?.(written, file);
    }
  } finally {
    await file.close();
  }
  return hash.digest('hex');
}

/** Seeded writes, reads, truncations, syncs and reopenings at odd offsets. Gives what the file should then hold. */
export async function exerciseFile(path, { seed = 1, steps = 200, maxSize = 4 * MiB } = {}) {
  const random = seeded(seed);
  const model = Buffer.alloc(maxSize);
  let size = 0;
  let file = await open(path, 'w+');
  const someRange = () => {
    const offset = random.below(maxSize);
    return [offset, random.between(1, Math.min(maxSize - offset, random.pick([100, 5000, 70_000, 1_500_000])))];
  };
  const actions = {
    async write() {
      const [offset, length] = someRange();
      const bytes = random.bytes(length);
      await file.write(bytes, 0, length, offset);
      size = Math.max(size, offset + bytes.copy(model, offset));
    },
    async read() {
      const [offset, length] = someRange();
      const { buffer, bytesRead } = await file.read(Buffer.alloc(length), 0, length, offset);
      const expected = model.subarray(offset, Math.max(offset, Math.min(size, offset + length)));
      if (!buffer.subarray(0, bytesRead).equals(expected)) throw new Error(`wrong bytes in ${length} at ${offset}`);
    },
    async truncate() {
      size = random.below(maxSize);
      model.fill(0, size);
      await file.truncate(size);
    },
    sync: () => file.sync(),
    async reopen() {
      await file.close();
      file = await open(path, 'r+');
    },
  };
  const mix = [...Array(10).fill('write'), ...Array(6).fill('read'), 'truncate', 'sync', 'reopen'];
  try {
    for (let step = 0; step < steps; step++) {
      await actions[random.pick(mix)]().catch((cause) => {
        throw new Error(`seed ${seed}, step ${step}: ${cause.message}`, { cause });
      });
    }
  } finally {
    await file.close();
  }
  return model.subarray(0, size);
}

/**
 * Writes a large file and a randomly edited one, and checks both from the server's side and through a fresh mount, whose
 * kernel has nothing cached. All their bytes must take `path` (`mds` or a layout's name), and no other.
 *
 * `mount()` gives a new mount with `dir`, `status()` and `unmount()`. `sha256OnServer(name)` gives the server's view.
 */
export async function checkData(t, { mount, sha256OnServer, path, size = 8 * MiB + 123, steps = 150, seed = 1 }) {
  const names = [`large-${path}-${seed}`, `edited-${path}-${seed}`];
  const tookOnlyPath = (bytes, least, what) => {
    t.ok(bytes[path] >= least, `${what} by ${path}`, { bytes });
    t.same(
      Object.keys(bytes).filter((other) => other !== path && bytes[other] > 0),
      [],
      `nothing ${what} by another path`,
    );
  };

  const writer = await mount();
  const edited = await exerciseFile(join(writer.dir, names[1]), { seed, steps });
  const hashes = [await writeSeededFile(join(writer.dir, names[0]), size, { seed }), sha256(edited)];
  t.equal(sha256(await readFile(join(writer.dir, names[1]))), hashes[1], 'the writer reads back its edits');
  const { bytes, fallbacks } = await writer.status();
  tookOnlyPath(bytes.written, size, 'written');
  if (path !== 'mds') t.same(fallbacks, {}, 'no fallback');
  await writer.unmount();

  const reader = await mount();
  for (const [index, name] of names.entries()) {
    t.equal(await sha256OnServer(name), hashes[index], `the server sees ${name}`);
    t.equal(await sha256OfFile(join(reader.dir, name)), hashes[index], `a fresh mount reads ${name}`);
  }
  tookOnlyPath((await reader.status()).bytes.read, size, 'read');
  await reader.unmount();
}
