/** Random operations in one directory, through two mounts, each checked against what it should give. */
import { deepStrictEqual, equal } from 'node:assert/strict';
import { KiB, MiB } from '../data-checks.js';
import { O_APPEND, O_CREAT, O_EXCL, O_RDWR, O_TRUNC } from '../posix/application.js';
import { ReferenceFile } from './reference.js';

const FOLDERS = ['a', 'b'];
const FILES = ['a/1', 'a/2', 'a/3', 'b/1', 'b/2'];
const DIRECTORIES = ['a/d', 'b/d'];
const MAX_DESCRIPTORS = 4;
const MAX_SIZE = 2.5 * MiB;

const WEIGHTS = {
  ...{ open: 8, write: 14, append: 4, read: 8, truncate: 2, fsync: 4, close: 5 },
  ...{ rename: 2, link: 1, unlink: 2, mkdir: 1, list: 1, takeTurns: 1 },
};
const MIX = Object.entries(WEIGHTS).flatMap(([action, weight]) => Array(weight).fill(action));

const isHidden = (name) => name.startsWith('.nfs');
const errnoOf = (call) =>
  call.then(
    () => undefined,
    (error) => error.code ?? Promise.reject(error),
  );

export class Worker {
  bytesVerified = 0;
  #fileByPath = new Map();
  #directories = new Set();
  #descriptors = [];

  /** `apps` are two processes, one in each mount. `home` is within the export. */
  constructor({ home, apps, sandbox, saboteur, random, note }) {
    Object.assign(this, { home, apps, sandbox, saboteur, random, note });
  }

  get paths() {
    return FILES.map((path) => this.#at(path));
  }

  async prepare() {
    for (const folder of ['', ...FOLDERS]) await this.apps[0].mkdir(this.#at(folder));
  }

  step() {
    return this[this.random.pick(MIX)]();
  }

  async open() {
    const { random } = this;
    if (this.#descriptors.length >= MAX_DESCRIPTORS) await this.close();
    const path = random.pick(FILES);
    const side = random.below(2);
    const isNew = !this.#fileByPath.has(path);
    const file = this.#fileByPath.get(path) ?? new ReferenceFile();
    if (file.descriptors[0]?.side !== side) await this.#closeAll(file);
    const creation = isNew ? O_CREAT | random.pick([0, O_EXCL]) : random.chance(0.1) ? O_TRUNC : 0;
    const descriptor = await this.#open(side, path, file, creation | (random.chance(0.2) ? O_APPEND : 0));
    this.#fileByPath.set(path, file);
    if (creation === O_TRUNC) file.resize(0);
    if (random.chance(0.3)) await this.#read(descriptor, 0, file.size + 1);
  }

  write = this.#withDescriptor((descriptor) => this.#write(descriptor, this.#someOffset(descriptor.file)));
  append = this.#withDescriptor((descriptor) => this.#write(descriptor, descriptor.file.size));
  read = this.#withDescriptor((descriptor) =>
    this.#read(descriptor, this.random.below(descriptor.file.size + 1), this.#someLength()),
  );

  truncate = this.#withDescriptor(async ({ app, fd, file, name }) => {
    const size = this.#someOffset(file);
    this.note(`truncate ${name} to ${size}`);
    await app.ftruncate(fd, size);
    file.resize(size);
  });

  fsync = this.#withDescriptor(async ({ app, fd, file, name }) => {
    this.note(`fsync ${name}`);
    await app.fsync(fd);
    await this.#checkServer(file);
  });

  close = this.#withDescriptor((descriptor) => this.#close(descriptor));

  async rename() {
    const [from, to] = [this.random.pick(FILES), this.random.pick(FILES)];
    const [file, replaced] = [this.#fileByPath.get(from), this.#fileByPath.get(to)];
    await this.#changeName('rename', [from, to], replaced, file ? undefined : 'ENOENT');
    if (file === undefined || file === replaced) return;
    this.#fileByPath.set(to, file).delete(from);
  }

  async link() {
    const [from, to] = [this.random.pick(FILES), this.random.pick(FILES)];
    const file = this.#fileByPath.get(from);
    const refusal = file === undefined ? 'ENOENT' : this.#fileByPath.has(to) ? 'EEXIST' : undefined;
    await this.#changeName('link', [from, to], undefined, refusal);
    if (refusal === undefined) this.#fileByPath.set(to, file);
  }

  async unlink() {
    const path = this.random.pick(FILES);
    const file = this.#fileByPath.get(path);
    await this.#changeName('unlink', [path], file, file ? undefined : 'ENOENT');
    this.#fileByPath.delete(path);
  }

  async mkdir() {
    const path = this.random.pick(DIRECTORIES);
    if (this.#directories.delete(path)) return this.#changeName('rmdir', [path]);
    this.#directories.add(path);
    const side = this.random.below(2);
    this.note(`mkdir ${path} on mount ${side}`);
    await this.#creating(() => this.apps[side].mkdir(this.#at(path)));
  }

  async list() {
    const [side, folder] = [this.random.below(2), this.random.pick(FOLDERS)];
    this.note(`list ${folder} on mount ${side}`);
    const names = await this.apps[side].list(this.#at(folder));
    deepStrictEqual(
      names.filter((name) => !isHidden(name)),
      this.#namesIn(folder),
    );
  }

  /** Both mounts hold a file open, and locks alone order what they do to it. */
  async takeTurns() {
    const path = this.random.pick(FILES);
    const file = this.#fileByPath.get(path);
    if (file === undefined) return;
    await this.#closeAll(file);
    const pair = [await this.#open(0, path, file, 0), await this.#open(1, path, file, 0)];
    for (let turns = this.random.between(2, 4); turns > 0; turns--) {
      if (!(await this.#takeTurn(...pair.reverse()))) return;
    }
    await this.#closeAll(file);
  }

  /** Closes everything, and reads every file through both mounts. */
  async finish() {
    while (this.#descriptors.length > 0) await this.close();
    for (const [path, file] of this.#fileByPath) {
      for (const side of [0, 1]) this.#check(file, `${path} on mount ${side}`, await this.#readFile(side, path));
    }
  }

  /** The server has these names and no others, and every copy that it keeps is right. */
  async audit() {
    const { sandbox } = this;
    for (const folder of FOLDERS) deepStrictEqual((await sandbox.list(this.#at(folder))).sort(), this.#namesIn(folder));
    for (const [path, file] of this.#fileByPath) {
      await this.#checkServer(file);
      for (const copy of (await sandbox.readMirrors?.(this.#at(path))) ?? [])
        if (copy !== undefined) this.#check(file, `a mirror of ${this.#at(path)}`, copy);
      const torn = (await sandbox.redundancy?.(this.#at(path)))?.inconsistentRows ?? [];
      deepStrictEqual(torn, [], `the parity of ${this.#at(path)} is wrong at ${torn}`);
    }
  }

  #at = (path) => `${this.home}/${path}`;
  #pathOf = (file) => [...this.#fileByPath].find(([, other]) => other === file)?.[0];
  #readFile = (side, path) => this.apps[side].readFile(this.#at(path));

  #namesIn(folder) {
    const paths = [...this.#fileByPath.keys(), ...this.#directories].filter((path) => path.startsWith(folder));
    return paths.map((path) => path.slice(folder.length + 1)).sort();
  }

  #withDescriptor(action) {
    return () => (this.#descriptors.length === 0 ? this.open() : action(this.random.pick(this.#descriptors)));
  }

  #someLength() {
    const { random } = this;
    return random.between(1, random.chance(0.02) ? 1200 * KiB : random.pick([100, 5000, 20_000, 150_000]));
  }

  #someOffset(file) {
    const offset = this.random.below(Math.min(file.size + 100 * KiB, MAX_SIZE));
    return this.random.chance(0.3) ? offset - (offset % (4 * KiB)) : offset;
  }

  #check(file, reader, actual, offset, length) {
    file.check(reader, actual, offset, length);
    this.bytesVerified += actual.length;
  }

  async #checkServer(file) {
    const path = this.#pathOf(file);
    if (path !== undefined) this.#check(file, `${path} on the server`, await this.sandbox.readFile(this.#at(path)));
  }

  async #open(side, path, file, flags) {
    const app = this.apps[side];
    this.note(`open ${path} on mount ${side} with flags 0o${flags.toString(8)}`);
    const open = (mask) => app.open(this.#at(path), O_RDWR | (flags & mask));
    const fd = (await this.#creating(() => open(~0))) ?? (await open(~O_EXCL));
    const descriptor = { side, app, fd, file, appends: (flags & O_APPEND) !== 0, name: `${side}:${fd} (${path})` };
    file.descriptors.push(descriptor);
    this.#descriptors.push(descriptor);
    return descriptor;
  }

  #forget(descriptor) {
    for (const list of [this.#descriptors, descriptor.file.descriptors]) list.splice(list.indexOf(descriptor), 1);
  }

  async #close(descriptor) {
    this.note(`close ${descriptor.name}`);
    this.#forget(descriptor);
    await descriptor.app.close(descriptor.fd);
    await this.#checkServer(descriptor.file);
  }

  async #closeAll({ descriptors }) {
    while (descriptors.length > 0) await this.#close(descriptors[0]);
  }

  async #write({ app, fd, file, appends, name }, wanted, data = this.random.bytes(this.#someLength())) {
    const offset = appends ? file.size : wanted;
    if (offset > MAX_SIZE) return;
    this.note(`write ${name} from ${offset} to ${offset + data.length}`);
    file.write(offset, data);
    const written = await (appends ? app.write(fd, data) : app.pwrite(fd, data, offset));
    // The kernel cuts a large write up, and if a later piece fails it gives the count of the earlier ones.
    if (written < data.length) throw Object.assign(new Error(`only ${written} bytes were written`), { code: 'EIO' });
  }

  async #read({ app, fd, file, name }, offset, length) {
    this.note(`read ${name} from ${offset} to ${offset + length}`);
    const actual = await app.pread(fd, length, offset);
    // A read that fails partway gives what it has, and leaves the error to the next one.
    if (actual.length < Math.min(length, file.size - offset)) await app.pread(fd, 1, offset + actual.length);
    this.#check(file, name, actual, offset, length);
  }

  /** If the session dies before the reply has come, a creation is made again and may find the name taken by itself. */
  #creating(create) {
    const mayRepeat = this.saboteur.watch('endsSessions');
    return create().catch((error) => {
      if (error.code !== 'EEXIST' || !mayRepeat()) throw error;
    });
  }

  /** Only the mount that has `victim` open can keep it alive without a name. */
  async #changeName(call, paths, victim, refusal) {
    const anySide = this.random.below(2);
    const side = victim?.descriptors[0]?.side ?? anySide;
    this.note(`${call} ${paths.join(' ')} on mount ${side}`);
    equal(await errnoOf(this.apps[side][call](...paths.map(this.#at))), refusal);
  }

  /** Gives false, with the file closed, if the lock was lost and that was reported. */
  async #takeTurn(holder, rival) {
    const { app, fd, file, name } = holder;
    const before = Buffer.from(file.bytes);
    const mayBeLost = this.saboteur.watch('losesLocks');
    this.note(`lock ${name}`);
    await app.lock(fd, 'write');
    try {
      await this.#read(holder, 0, file.size + 1);
      await this.#write(holder, this.#someOffset(file));
      const refusal = await errnoOf(rival.app.lock(rival.fd, 'read', file.size, 1));
      if (refusal === undefined && mayBeLost()) await rival.app.lock(rival.fd, 'unlock');
      else equal(refusal, 'EAGAIN', `the lock kept nobody out: ${refusal}`);
      this.note(`unlock ${name}`);
      await app.lock(fd, 'unlock');
      if (mayBeLost()) await app.fsync(fd);
      return true;
    } catch (error) {
      if (error.code !== 'EIO' || !mayBeLost()) throw error;
    }
    this.note(`the lock of ${name} was lost`);
    for (const descriptor of [holder, rival]) {
      this.#forget(descriptor);
      await errnoOf(descriptor.app.close(descriptor.fd));
    }
    const path = this.#pathOf(file);
    file.settle(before, await this.#readFile(holder.side, path));
    // Bytes of the failed write may lie on one mirror alone, or past the end, where they would show once the file grew.
    await app.writeFile(this.#at(path), file.bytes);
    return false;
  }
}
