/**
 * Code that is loaded at its first use, so that no mount waits for what it does not need, or compiles it.
 *
 * An upgrade may remove a daemon's files at any time, and Node looks for a module's file even to import it again. So a
 * daemon first reads all such code into memory, from the pack that scripts/pack-late-code.js makes.
 */
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { posix } from 'node:path';
import { compileFunction } from 'node:vm';

/** The first line of the pack. The bytes of its files follow. Paths are relative to the package. */
interface Index {
  /** Modules that packed code shares with the rest of the daemon, and that must not exist twice. */
  readonly shared: readonly string[];
  readonly pathByName: Readonly<Record<string, string>>;
  readonly rangeByPath: Readonly<Record<string, readonly [start: number, end: number]>>;
}

type Importer = (path: string) => unknown;

const PACKAGE = new URL('../../', import.meta.url);
const PACK = new URL('dist/late-code.pack', PACKAGE);

const requireInstalled = createRequire(import.meta.url);
const importInstalled: Importer = (path) => import(new URL(path, PACKAGE).href);

class Pack {
  readonly #index: Index;
  readonly #files: Buffer;
  readonly #moduleByPath = new Map<string, { exports: unknown }>();

  /** Bytes, and not a descriptor, because a file can also be overwritten in place. */
  constructor(bytes: Buffer) {
    const lineEnd = bytes.indexOf('\n');
    this.#index = JSON.parse(bytes.toString('utf8', 0, lineEnd)) as Index;
    this.#files = bytes.subarray(lineEnd + 1);
  }

  get names(): string[] {
    return Object.keys(this.#index.pathByName);
  }

  async importShared(importModule: Importer): Promise<void> {
    const share = async (path: string) => this.#moduleByPath.set(path, { exports: await importModule(path) });
    await Promise.all(this.#index.shared.map(share));
  }

  text(path: string): string {
    const range = this.#index.rangeByPath[path];
    if (range === undefined) throw new Error(`${path} is not in ${PACK.pathname}`);
    return this.#files.toString('utf8', ...range);
  }

  load(name: string): unknown {
    return this.#require(this.#index.pathByName[name] ?? name);
  }

  #require(path: string): unknown {
    const known = this.#moduleByPath.get(path);
    if (known !== undefined) return known.exports;
    const run = compileFunction(this.text(path), ['module', 'require'], { filename: path });
    const module = { exports: {} };
    this.#moduleByPath.set(path, module);
    try {
      run(module, (wanted: string) =>
        wanted.startsWith('.') ? this.#require(posix.join(path, '..', wanted)) : requireInstalled(wanted),
      );
    } catch (error) {
      this.#moduleByPath.delete(path);
      throw error;
    }
    return module.exports;
  }
}

let held: Pack | undefined;

/** From now on, nothing that this file gives comes from the disk. A bundle passes its own copies of the shared modules. */
export async function holdLateCode(importModule: Importer = importInstalled): Promise<void> {
  if (held !== undefined) return;
  const pack = new Pack(readFileSync(PACK));
  await pack.importShared(importModule);
  held = pack;
}

/** Throws if a part of the pack cannot be loaded. */
export async function checkLateCode(): Promise<void> {
  await holdLateCode();
  for (const name of held?.names ?? []) held?.load(name);
}

/** The build looks for these calls, so `name` is a literal that no other has, and `load` is nothing but one import. */
export function late<T>(name: string, load: () => Promise<T>): () => Promise<T> {
  let loading: Promise<T> | undefined;
  const start = async (): Promise<T> => (held === undefined ? load() : (held.load(name) as T));
  return () => (loading ??= start());
}

/** The same for a CommonJS package, with no wait. */
export const requireLate = (name: string): unknown =>
  held === undefined ? requireInstalled(name) : (held.load(name) as { default: unknown }).default;

/** A file that the build puts into the pack as it is. */
export const packageText = (path: string): string => held?.text(path) ?? readFileSync(new URL(path, PACKAGE), 'utf8');
