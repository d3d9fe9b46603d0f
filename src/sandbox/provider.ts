/**
 * What the sandbox's MDS asks of a layout type, and what it offers one.
 *
 * The provider of kind K is `createProvider` in K/provider.ts. The MDS keeps layout stateids, segments held and recalls;
 * a provider keeps bytes and geometry. Its methods are synchronous, so each is atomic, and fail with `refusal(status)`.
 */
import type { Stateid } from '../nfs4/wire/types.js';
import type { Range } from '../support/range.js';
import type { Mds } from './mds/mds.js';
import type { Server } from './server.js';

export type Iomode = 'read' | 'write';

/** A file's bytes, as the MDS's own READ and WRITE reach them. The MDS keeps the size, and undoes unstable writes. */
export interface FileStorage {
  /** Fills all of `into`, with zeros where nothing was written. */
  read(offset: number, into: Buffer): void;
  write(offset: number, data: Buffer): void;
  /** Makes the range read as zeros. A truncation is a range that ends at Infinity. */
  punch(range: Range): void;
  /** Sorted ranges outside which there are only holes. */
  dataRanges(): readonly Range[];
  /** The last name and the last open have gone. */
  discard(): void;
}

export interface HeldSegment extends Range {
  readonly iomode: Iomode;
}

/** One client's layout of one file. The same object from its first LAYOUTGET until nothing of it is held. */
export interface HeldLayout {
  readonly file: SandboxFile;
  readonly clientId: bigint;
  readonly type: number;
  readonly stateid: Stateid;
  readonly segments: readonly HeldSegment[];
}

export interface SandboxFile {
  readonly id: number;
  readonly handle: Buffer;
  readonly size: number;
  readonly uid: number;
  readonly gid: number;
  /** Made by the first provider of its file system, when first needed. */
  readonly storage: FileStorage;
  readonly layouts: ReadonlySet<HeldLayout>;
  /** The body of the `layout_hint` last set on it, by layout type. */
  readonly hintByType: ReadonlyMap<number, Buffer>;
}

export interface LayoutRequest extends HeldSegment {
  /** The grant must cover from `start` to here. */
  readonly minEnd: number;
}

export interface GrantedSegment extends HeldSegment {
  readonly body: Buffer;
}

/** Arguments and results cross a process boundary: plain data, Buffers, bigints and Maps. */
export type Controls = Record<string, (...args: never[]) => unknown>;

export interface LayoutProvider {
  readonly type: number;
  /** `layout_blksize`: 4096 if left out. */
  readonly blockSize?: number;
  /** Whether changing a file through the MDS (WRITE, a new size, DEALLOCATE, COPY) first recalls all its layouts. */
  readonly recallsOnChange?: boolean;
  /** Whether a write layout first recalls those of other clients, and a read layout their write layouts. */
  readonly hasOneWriter?: boolean;
  /** Whatever a client needs in order to mount, such as paths of images. Tests find it in `sandbox.info`. */
  readonly info?: Readonly<Record<string, unknown>>;
  /** Mount options that a client needs, such as `device=...`. */
  readonly mountOptions?: readonly string[];
  /** Each becomes a method of the sandbox that a test holds. */
  readonly controls?: Controls;

  createStorage(file: SandboxFile): FileStorage;
  /** `layout.segments` does not yet hold what is granted. */
  grant(layout: HeldLayout, request: LayoutRequest): readonly GrantedSegment[];
  /** Undefined for an unknown device. */
  deviceAddress(deviceId: Buffer, clientId: bigint): Buffer | undefined;
  /** LAYOUTCOMMIT, before the MDS takes the new size. */
  commit?(layout: HeldLayout, range: Range, body: Buffer): void;
  /** LAYOUTRETURN, or CLOSE with an empty body. `layout.segments` is what is still held. */
  returned?(layout: HeldLayout, range: Range, body: Buffer): void;
  /** The layout was revoked, expired or lost in a restart, and is no longer in `file.layouts`. */
  fence?(layout: HeldLayout): void;
  /** SETATTR or OPEN with a `layout_hint` of this type. May refuse it. */
  checkHint?(body: Buffer, clientId: bigint): void;
  close?(): void | Promise<void>;
}

export interface ProviderHost {
  /** An empty directory of this provider's own. */
  readonly directory: string;
  /** For data servers that know the MDS's stateids, and for types that add to its protocol. */
  readonly mds: Mds;
  /** Sixteen bytes that no other device has. */
  newDeviceId(): Buffer;
  /** A server that tests can freeze, delay and count, named `prefix` and a number: `ds0`, `osd3`. Not yet listening. */
  addServer(prefix: string): Server;
  /** By its path within the export. Throws if there is none. */
  fileAt(path: string): SandboxFile;
  /** Recalls every layout of the file, and resolves once none is held. One not returned within a lease is revoked. */
  recall(file: SandboxFile): Promise<void>;
  /** For layouts without LAYOUTCOMMIT: a data server took a write that ends at `end`. */
  noteWrite(file: SandboxFile, end: number): void;
  /** Refuses with NOSPC or DQUOT if the file may not grow to `end`. */
  checkSpace(file: SandboxFile, end: number): void;
  /** Keeps what a client said, such as an error report in a LAYOUTRETURN, for `sandbox.reports()`. */
  report(kind: 'error' | 'statistics', details: Readonly<Record<string, unknown>>): void;
  /** Keeps a breach of the protocol by a client, for `sandbox.violations()`. */
  violation(message: string): void;
}

/** `options` is the entry of the configuration's `layouts`. With no options but `kind`, it is what the demo shows. */
export type ProviderFactory<Options> = (host: ProviderHost, options: Options) => Promise<LayoutProvider>;
