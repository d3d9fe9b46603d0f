/** The flexible file layout (RFC 8435). */
import { join } from 'node:path';
import * as wire from '../../layouts/flexfiles/wire.js';
import { OPERATIONS } from '../../nfs4/wire/compound.js';
import type { DeviceError } from '../../nfs4/wire/layout-operations.js';
import { ExchangeFlag } from '../../nfs4/wire/session-operations.js';
import { Status } from '../../nfs4/wire/status.js';
import { ANONYMOUS_STATEID, LayoutType } from '../../nfs4/wire/types.js';
import type { CallHandler } from '../../rpc/connection.js';
import { MiB, type Range } from '../../support/range.js';
import * as xdr from '../../xdr/index.js';
import { DataFile } from '../data-file.js';
import { type Component, type DataAccess, type DataStore, nfs3DataService, nfs4DataService } from '../data-server.js';
import { hasHabit, largestIo } from '../habits.js';
import { Journal } from '../journal.js';
import { type Inode, May } from '../mds/inode.js';
import { isSpecial } from '../mds/states.js';
import { HANDLE_LENGTH } from '../mds/tree.js';
import { type Call, Context } from '../nfs4/context.js';
import type {
  GrantedSegment,
  HeldLayout,
  Iomode,
  LayoutProvider,
  LayoutRequest,
  ProviderFactory,
  ProviderHost,
  SandboxFile,
} from '../provider.js';
import { refuse } from '../refusal.js';
import type { Server } from '../server.js';
import * as striping from '../striping.js';
import { FlexFile } from './file.js';
import { Mirrors } from './mirrors.js';
import { DEFAULTS, type FlexOptions } from './options.js';

interface Device {
  readonly id: Buffer;
  readonly server: Server;
  readonly index: number;
  readonly mirror: number;
  readonly maxRead: number;
  readonly maxWrite: number;
  /** A client has reported it, so the MDS looks whether it answers before handing it out. */
  isSuspect: boolean;
}

/** What a data server's handle has after the MDS's: each server and each major version has its own. */
const handleTail = (device: Device, major: number): Buffer => Buffer.from([device.index, major]);

const sizeFor = (sizes: number | readonly number[], index: number): number =>
  typeof sizes === 'number' ? sizes : (sizes[index] ?? MiB);

class FlexProvider implements LayoutProvider {
  readonly type = LayoutType.flexfiles;
  readonly #devices: readonly Device[];
  readonly #flexByFile = new WeakMap<SandboxFile, FlexFile>();
  readonly #referee: striping.Referee;
  readonly #disabledMirrors = new Set<number>();

  readonly controls = {
    /** What each mirror holds, or undefined for one that has been left out. */
    readMirrors: (path: string): (Buffer | undefined)[] => {
      const file = this.host.fileAt(path);
      const { copies, stale } = this.#flexOf(file).mirrors;
      return copies.map((copy) => {
        const bytes = Buffer.alloc(file.size);
        copy.storage.read(0, bytes);
        return stale.has(copy) ? undefined : bytes;
      });
    },
    /** Changes the file's synthetic owner, and tells nobody. */
    fence: (path: string): void => this.fence({ file: this.host.fileAt(path) }),
    deviceIds: (): Record<string, Buffer> =>
      Object.fromEntries(this.#devices.map(({ server, id }) => [server.name, id])),
  };

  constructor(
    private readonly host: ProviderHost,
    private readonly options: FlexOptions,
  ) {
    this.#referee = new striping.Referee(host);
    this.#devices = Array.from({ length: options.stripes * options.mirrors }, (_, index) => ({
      id: host.newDeviceId(),
      server: host.addServer('ds'),
      index,
      mirror: Math.floor(index / options.stripes),
      maxRead: sizeFor(options.maxRead, index),
      maxWrite: sizeFor(options.maxWrite, index),
      isSuspect: false,
    }));
  }

  async start(): Promise<this> {
    for (const device of this.#devices) {
      const { server } = device;
      server.onCrash.push(() => {
        for (const file of this.host.mds.tree.inodeById.values())
          for (const copy of this.#flexByFile.get(file)?.mirrors.copies ?? []) copy.undo(server);
      });
      await striping.listenOn(server, this.#handlerFor(device), this.options.addresses);
    }
    return this;
  }

  createStorage(file: SandboxFile): Mirrors {
    const hint = file.hintByType.get(this.type);
    const wanted = (hint && xdr.decode(wire.layoutHint, hint).mirrors) || Infinity;
    const copies = Array.from(
      { length: Math.min(wanted, this.options.mirrors) },
      (_, mirror) => new Journal(new DataFile(join(this.host.directory, `${file.id}.${mirror}`))),
    );
    const flex = new FlexFile(new Mirrors(copies));
    this.#flexByFile.set(file, flex);
    return flex.mirrors;
  }

  checkHint(body: Buffer): void {
    xdr.decode(wire.layoutHint, body);
  }

  grant(layout: HeldLayout, request: LayoutRequest): GrantedSegment[] {
    const { stripes, stripeUnit, flags, statisticsSeconds } = this.options;
    const { iomode } = request;
    const segments = striping.segmentsFor(this.options, 0, request);
    const mirrors = this.#usableMirrors(layout.file, iomode);
    return segments.map((segment) => {
      const body = xdr.encode(wire.layout, {
        stripeUnit: stripes === 1 ? 0 : stripeUnit,
        mirrors: mirrors.map((mirror) =>
          this.#row(mirror, segment).map((device) => this.#dataFile(layout, iomode, device)),
        ),
        flags: flags.reduce((bits, flag) => bits | wire.LayoutFlag[flag], 0),
        statisticsSeconds,
      });
      return { ...striping.segmentRange(this.options, 0, segment), iomode, body };
    });
  }

  deviceAddress(deviceId: Buffer): Buffer | undefined {
    const device = this.#devices.find(({ id }) => id.equals(deviceId));
    if (device === undefined) return undefined;
    const versions = this.options.versions.map((version) => {
      const [major = 0, minor = 0] = version.split('.').map(Number);
      return { ...device, major, minor, isTightlyCoupled: this.options.tightlyCoupled && minor > 0 };
    });
    return xdr.encode(wire.deviceAddress, { paths: striping.pathsTo(device.server), versions });
  }

  returned({ file }: HeldLayout, _range: Range, body: Buffer): void {
    if (body.length === 0) return;
    const { errors, statistics } = xdr.decode(wire.layoutReturn, body);
    const origin = { via: 'layoutReturn', fileId: file.id };
    for (const report of statistics) this.host.report('statistics', { ...origin, ...report });
    for (const report of errors) this.host.report('error', { ...origin, ...report });
    for (const error of errors.flatMap((report) => report.errors)) this.#repair(file, error);
  }

  fence({ file }: Pick<HeldLayout, 'file'>): void {
    this.#referee.noteFence(file);
    this.#flexByFile.get(file)?.fence();
  }

  /** Beside another layout type that stores the bytes, a file has one copy: that type's. */
  #flexOf(file: SandboxFile): FlexFile {
    const { journal } = this.host.mds.tree.byHandle(file.handle);
    const flex = this.#flexByFile.get(file) ?? new FlexFile(new Mirrors([journal]));
    this.#flexByFile.set(file, flex);
    return flex;
  }

  /** The data servers of one mirror, in the order of a segment's stripes. */
  #row(mirror: number, segment: number): Device[] {
    const devices = this.#devices.filter((device) => device.mirror === mirror);
    return [...devices.slice(segment % devices.length), ...devices.slice(0, segment % devices.length)];
  }

  #dataFile(layout: HeldLayout, iomode: Iomode, device: Device): wire.WireDataFile {
    const { versions, tightlyCoupled, efficiencies } = this.options;
    const flex = this.#flexOf(layout.file);
    return {
      deviceId: device.id,
      efficiency: efficiencies[device.mirror] ?? 0,
      stateid: tightlyCoupled ? flex.stateidFor(layout) : ANONYMOUS_STATEID,
      fileHandles: versions.map((version) =>
        Buffer.concat([layout.file.handle, handleTail(device, Number(version[0]))]),
      ),
      ...flex.ownersFor(iomode),
    };
  }

  #usableMirrors(file: SandboxFile, iomode: Iomode): number[] {
    const { mirrors } = this.#flexOf(file);
    const isWritten = [...file.layouts].some(({ segments }) => segments.some((held) => held.iomode === 'write'));
    const usable = [...mirrors.copies.entries()].filter(([mirror, copy]) => {
      const isUp =
        !this.#disabledMirrors.has(mirror) &&
        this.#row(mirror, 0).every(({ isSuspect, server }) => !isSuspect || server.isAnswering);
      if (mirrors.stale.has(copy) && isUp && !isWritten && this.options.onError === 'resilver') mirrors.resilver(copy);
      return isUp && !mirrors.stale.has(copy);
    });
    if (usable.length === 0) refuse('LAYOUTUNAVAILABLE');
    // A copy that a writer is not given falls behind, so nobody may go on reading it.
    const left = mirrors.copies.filter((copy) => !mirrors.stale.has(copy) && !usable.some(([, used]) => used === copy));
    for (const copy of iomode === 'write' ? left : []) if (mirrors.drop(copy)) this.fence({ file });
    return usable.map(([mirror]) => mirror);
  }

  /** Section 8.2.3. An error that fencing itself caused calls for nothing more. */
  #repair(file: SandboxFile, { deviceId, status, operation }: DeviceError): void {
    const device = this.#devices.find(({ id }) => id.equals(deviceId));
    const disables = hasHabit(this.host.mds.config, 'disablesReportedMirror');
    if (device !== undefined && disables && this.#disabledMirrors.size < this.options.mirrors - 1)
      this.#disabledMirrors.add(device.mirror);
    if (device === undefined || status === Status.ACCESS || status === Status.BAD_STATEID) return;
    this.fence({ file });
    if (this.options.onError === 'keep') return;
    device.isSuspect = true;
    const { mirrors } = this.#flexOf(file);
    const copy = mirrors.copies[device.mirror];
    if (copy !== undefined && operation !== OPERATIONS.read.number) mirrors.drop(copy);
  }

  #handlerFor(device: Device): CallHandler {
    const { versions, plainServers } = this.options;
    const store = (major: number): DataStore => ({
      maxRead: largestIo(this.host.mds.config, device.maxRead),
      maxWrite: largestIo(this.host.mds.config, device.maxWrite),
      component: (handle) => this.#component(device, major, handle),
    });
    const minorVersions = [1, 2].filter((minor) => versions.some((version) => version === `4.${minor}`));
    const role = plainServers ? ExchangeFlag.plain : ExchangeFlag.dataServer;
    const v3 = nfs3DataService(device.server, store(3));
    const v4 = nfs4DataService(device.server, this.host.mds.config, store(4), minorVersions, role).answer;
    return (call, ...rest) => (call.version === 3 && versions.includes('3') ? v3 : v4)(call, ...rest);
  }

  #component(device: Device, major: number, handle: Buffer): Component {
    const { server } = device;
    const { flags, tightlyCoupled } = this.options;
    const file = this.host.mds.tree.byHandle(handle).asFile();
    const flex = this.#flexOf(file);
    const { copies } = flex.mirrors;
    const copy = copies[device.mirror] ?? refuse('STALE');
    return {
      length: copy.storage.dataRanges().at(-1)?.end ?? 0,
      admit: (call, access) => {
        if (!handleTail(device, major).equals(handle.subarray(HANDLE_LENGTH)))
          this.#referee.wrong(call, 'BADHANDLE', "I/O with another data server's file handle");
        this.#checkRights(call, file, access);
        this.#checkStripe(call, device, access);
        if (access.iomode === 'write') this.host.checkSpace(file, access.end);
      },
      read: (offset, into) => copy.storage.read(offset, into),
      write: (offset, data, isStable) => {
        for (const written of flags.includes('writeOneMirror') ? copies : [copy])
          written.write(offset, data, isStable ? undefined : server);
        if (flags.includes('noLayoutCommit')) this.host.noteWrite(file, offset + data.length);
      },
      commit: (call) => {
        if (!(tightlyCoupled && major === 4) && !flex.allows(call.credential, 'write'))
          this.#referee.late(call, file, 'ACCESS', 'a COMMIT with the wrong credential');
        for (const written of copies) written.commit(server);
      },
    };
  }

  #checkRights(call: Call, file: Inode, { iomode, stateid = ANONYMOUS_STATEID, ...range }: DataAccess): void {
    const flex = this.#flexOf(file);
    const referee = this.#referee;
    let layouts = file.held('layout').filter(({ provider }) => provider === this);
    if (this.options.tightlyCoupled && call instanceof Context) {
      layouts = layouts.filter((layout) => flex.stateidFor(layout).other.equals(stateid.other));
      if (layouts.length === 0) referee.late(call, file, 'BAD_STATEID', 'I/O with the wrong stateid');
      if (!file.isOwnedBy(call.credential)) file.require(call.credential, May[iomode]);
    } else {
      if (!isSpecial(stateid)) referee.wrong(call, 'BAD_STATEID', 'loosely coupled I/O with a stateid');
      if (!flex.allows(call.credential, iomode)) referee.late(call, file, 'ACCESS', 'I/O with the wrong credential');
    }
    if (!striping.holds(layouts, range, this.options.flags.includes('noReadIo') ? [iomode] : ['write', iomode]))
      referee.late(call, file, 'ACCESS', 'I/O outside the layout');
  }

  /** Section 6. */
  #checkStripe(call: Call, device: Device, range: Range): void {
    const { stripeUnit: unit, stripes: width } = this.options;
    for (const { start } of width === 1 ? [] : striping.unitsOf(range, unit)) {
      const firstColumn = striping.segmentAt(this.options, 0, start);
      if (striping.columnAt({ unit, width, origin: 0, firstColumn }, start) !== device.index % width)
        this.#referee.wrong(call, 'INVAL', 'I/O on the wrong stripe');
    }
  }
}

export const createProvider: ProviderFactory<Partial<FlexOptions>> = (host, options) =>
  new FlexProvider(host, { ...DEFAULTS, ...options }).start();
