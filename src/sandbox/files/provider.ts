/** The files layout (RFC 5661, section 13). */
import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import * as wire from '../../layouts/files/wire.js';
import { LayoutType } from '../../nfs4/wire/types.js';
import { MiB, type Range } from '../../support/range.js';
import * as xdr from '../../xdr/index.js';
import { DataFile } from '../data-file.js';
import { type Component, type DataAccess, type DataStore, dataHandlers, nfs4DataService } from '../data-server.js';
import { largestIo } from '../habits.js';
import type { Inode } from '../mds/inode.js';
import { checkOpenMode } from '../mds/mds.js';
import { isSpecial } from '../mds/states.js';
import { HANDLE_LENGTH } from '../mds/tree.js';
import { type Call, Context } from '../nfs4/context.js';
import type {
  GrantedSegment,
  HeldLayout,
  LayoutProvider,
  LayoutRequest,
  ProviderFactory,
  ProviderHost,
  SandboxFile,
} from '../provider.js';
import { refuse } from '../refusal.js';
import type { Server } from '../server.js';
import * as striping from '../striping.js';

export interface FilesOptions extends striping.StripingOptions {
  readonly dataServers: number;
  /** Which data server has each column of the stripe. One column each, in order, if left out. */
  readonly stripeIndices?: readonly number[];
  readonly firstStripeIndex: number;
  /** What lies before it in a file has no layout. */
  readonly patternOffset: number;
  readonly dense: boolean;
  /** With sparse packing: a handle for `each` data server, `one` for all, or `none`, which means that of the OPEN. */
  readonly handles: 'each' | 'one' | 'none';
  readonly commitThroughMds: boolean;
  /** The MDS is the first of the data servers. */
  readonly includesMds: boolean;
}

const DEFAULTS: FilesOptions = {
  dataServers: 4,
  stripeUnit: MiB,
  firstStripeIndex: 0,
  patternOffset: 0,
  dense: false,
  handles: 'each',
  commitThroughMds: false,
  includesMds: false,
  segmentBytes: Infinity,
  segmentsPerGrant: 1,
  addresses: 1,
};

/** What a data server's handle has after the MDS's. `index` is a column if dense, and a data server if sparse. */
const handleTail = xdr.struct({ segment: xdr.uint32, index: xdr.uint32 });

class FilesProvider implements LayoutProvider {
  readonly type = LayoutType.files;
  readonly #deviceId: Buffer;
  readonly #servers: readonly Server[];
  readonly #stripeIndices: readonly number[];
  readonly #referee: striping.Referee;

  constructor(
    private readonly host: ProviderHost,
    private readonly options: FilesOptions,
  ) {
    this.#deviceId = host.newDeviceId();
    this.#referee = new striping.Referee(host);
    this.#servers = Array.from({ length: options.dataServers }, (_, index) =>
      index === 0 && options.includesMds ? host.mds.server : host.addServer('ds'),
    );
    this.#stripeIndices = options.stripeIndices ?? [...this.#servers.keys()];
  }

  async start(): Promise<this> {
    const { mds } = this.host;
    for (const [index, server] of this.#servers.entries()) {
      const store: DataStore = {
        maxRead: largestIo(mds.config, mds.config.maxIo),
        maxWrite: largestIo(mds.config, mds.config.maxIo),
        // A COMMIT at the MDS can vouch only for writes that bore its verifier (section 13.7).
        verifier: () => (this.options.commitThroughMds ? mds.server : server).verifier,
        component: (handle) => this.#component(server, index, handle),
      };
      server.onCrash.push(() => this.#crash(server));
      if (server === mds.server) this.#serveAtMds(store);
      const { answer } = server === mds.server ? mds.service : nfs4DataService(server, mds.config, store);
      await striping.listenOn(server, answer, this.options.addresses);
    }
    if (this.options.commitThroughMds) this.#commitAtMds();
    return this;
  }

  createStorage(file: SandboxFile): DataFile {
    return new DataFile(join(this.host.directory, String(file.id)));
  }

  grant({ file }: HeldLayout, request: LayoutRequest): GrantedSegment[] {
    const { patternOffset, dense, commitThroughMds } = this.options;
    return striping.segmentsFor(this.options, patternOffset, request).map((segment) => {
      const { unit, origin, firstColumn } = this.#pattern(segment);
      const body = xdr.encode(wire.layout, {
        deviceId: this.#deviceId,
        striping: { unit, isDense: dense, commitsThroughMds: commitThroughMds },
        firstStripeIndex: firstColumn,
        patternOffset: origin,
        fileHandles: this.#handles(file, segment),
      });
      return { ...striping.segmentRange(this.options, patternOffset, segment), iomode: request.iomode, body };
    });
  }

  deviceAddress(deviceId: Buffer): Buffer | undefined {
    const address = { stripeIndices: this.#stripeIndices, dataServers: this.#servers.map(striping.pathsTo) };
    return deviceId.equals(this.#deviceId) ? xdr.encode(wire.deviceAddress, address) : undefined;
  }

  fence({ file }: HeldLayout): void {
    this.#referee.noteFence(file);
  }

  #handles({ handle }: SandboxFile, segment: number): Buffer[] {
    const { dense, handles, dataServers } = this.options;
    const length = dense ? this.#stripeIndices.length : { each: dataServers, one: 1, none: 0 }[handles];
    return Array.from({ length }, (_, index) =>
      Buffer.concat([handle, xdr.encode(handleTail, { segment: dense ? segment : 0, index })]),
    );
  }

  #pattern(segment: number): striping.Pattern {
    const { stripeUnit: unit, patternOffset, firstStripeIndex } = this.options;
    const width = this.#stripeIndices.length;
    const origin = striping.segmentRange(this.options, patternOffset, segment).start;
    return { unit, width, origin, firstColumn: (firstStripeIndex + segment) % width };
  }

  #component(server: Server, serverIndex: number, handle: Buffer): Component {
    const { dense, handles, stripeUnit, commitThroughMds } = this.options;
    const file = this.host.mds.tree.byHandle(handle).asFile();
    const tail = handle.length > HANDLE_LENGTH ? xdr.decode(handleTail, handle.subarray(HANDLE_LENGTH)) : undefined;
    const { segment = 0, index = 0 } = tail ?? {};
    const pattern = this.#pattern(segment);
    const isOurs = dense
      ? tail !== undefined && this.#stripeIndices[index] === serverIndex
      : tail?.index === { each: serverIndex, one: 0, none: undefined }[handles];
    /** Where the pieces of a range are in the file. */
    const inFile = (range: Range): Range[] =>
      !dense
        ? [range]
        : striping.unitsOf(range, stripeUnit).map(({ start, end }) => {
            const offset = striping.unpacked(pattern, index, start);
            return { start: offset, end: offset + end - start };
          });
    const eachPiece = (offset: number, bytes: Buffer, act: (offset: number, piece: Buffer) => void): void => {
      let done = 0;
      for (const { start, end } of inFile({ start: offset, end: offset + bytes.length })) {
        act(start, bytes.subarray(done, done + end - start));
        done += end - start;
      }
    };
    const dataEnd = file.storage.dataRanges().at(-1)?.end ?? 0;
    return {
      length: dense ? striping.packedLength(pattern, index, dataEnd) : dataEnd,
      admit: (call, access) => {
        if (!isOurs) this.#referee.wrong(call, 'BADHANDLE', "I/O with another data server's file handle");
        this.#checkRights(call, file, access, inFile(access));
        if (!dense) this.#checkStripe(call, serverIndex, access);
      },
      read: (offset, into) => eachPiece(offset, into, (at, piece) => file.storage.read(at, piece)),
      write: (offset, data, isStable) =>
        eachPiece(offset, data, (at, piece) => {
          file.journal.write(at, piece, isStable ? undefined : server);
          // In these two cases Linux's client sends no LAYOUTCOMMIT.
          if (isStable || commitThroughMds) this.host.noteWrite(file, at + piece.length);
        }),
      commit: (call) => {
        if (commitThroughMds) this.#referee.wrong(call, 'INVAL', 'a COMMIT that belongs at the MDS');
        file.journal.commit(server);
      },
    };
  }

  #checkStripe(call: Call, serverIndex: number, range: Range): void {
    const { patternOffset } = this.options;
    const pattern = this.#pattern(striping.segmentAt(this.options, patternOffset, range.start));
    for (const { start } of striping.unitsOf(range, pattern.unit, pattern.origin)) {
      const column = striping.columnAt(this.#pattern(striping.segmentAt(this.options, patternOffset, start)), start);
      if (this.#stripeIndices[column] !== serverIndex)
        this.#referee.wrong(call, 'PNFS_IO_HOLE', 'I/O on the wrong stripe');
    }
  }

  /** Sections 13.9.1 and 13.9.2. */
  #checkRights(call: Call, file: Inode, { stateid, iomode }: DataAccess, ranges: readonly Range[]): void {
    const referee: striping.Referee = this.#referee;
    if (stateid === undefined || stateid.seqid !== 0 || isSpecial(stateid))
      referee.wrong(call, 'BAD_STATEID', 'I/O with a special stateid, or a seqid that is not zero');
    const state = this.host.mds.states.find(stateid);
    if (state?.revokedAs !== undefined) refuse(state.revokedAs);
    if (state?.file !== file) referee.late(call, file, 'BAD_STATEID', 'I/O with an unknown stateid');
    if (state.kind === 'layout' || (call instanceof Context && call.client.owner !== state.client.owner))
      referee.wrong(call, 'BAD_STATEID', "I/O with a layout's stateid, or another client's");
    checkOpenMode(state, iomode);
    const layouts = file.held('layout').filter(({ client, provider }) => client === state.client && provider === this);
    if (!ranges.every((range) => striping.holds(layouts, range, ['write', iomode])))
      referee.late(call, file, 'PNFS_NO_LAYOUT', 'I/O outside the layout');
    if (iomode === 'write') this.host.checkSpace(file, ranges.at(-1)?.end ?? 0);
  }

  #crash(server: Server): void {
    const { mds } = this.host;
    for (const file of mds.tree.inodeById.values()) if (file.hasStorage) file.journal.undo(server);
    if (this.options.commitThroughMds) mds.server.verifier = randomBytes(8);
  }

  /** A handle with a tail is for the MDS in its role of data server. */
  #serveAtMds(store: DataStore): void {
    const { mds } = this.host;
    const [asMds, asDataServer] = [{ ...mds.service.handlers }, dataHandlers(store)];
    const roleFor = (handle: Buffer) => (handle.length > HANDLE_LENGTH ? asDataServer : asMds);
    mds.isDataServer = true;
    mds.service.handlers.putFh = (context, handle) => roleFor(handle).putFh?.(context, handle);
    mds.service.handlers.read = (context, args) => roleFor(context.handle).read?.(context, args) ?? refuse('NOTSUPP');
    mds.service.handlers.write = (context, args) => roleFor(context.handle).write?.(context, args) ?? refuse('NOTSUPP');
    mds.service.handlers.commit = (context, args) =>
      roleFor(context.handle).commit?.(context, args) ?? refuse('NOTSUPP');
  }

  #commitAtMds(): void {
    const { mds } = this.host;
    const { commit } = mds.service.handlers;
    mds.service.handlers.commit = (context, args) => {
      const verifier = commit?.(context, args) ?? refuse('NOTSUPP');
      for (const server of this.#servers) mds.current(context).journal.commit(server);
      return verifier;
    };
  }
}

export const createProvider: ProviderFactory<Partial<FilesOptions>> = (host, options) =>
  new FilesProvider(host, { ...DEFAULTS, ...options }).start();
