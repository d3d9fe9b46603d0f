import { MAX_FILE_HANDLE } from '../../nfs3/wire.js';
import type { Stateid } from '../../nfs4/wire/types.js';
import type { DirectIo, LayoutFile } from '../../pnfs/driver.js';
import { netAddressOf } from '../../rpc/address.js';
import type { Credential } from '../../rpc/message.js';
import type { Range } from '../../support/range.js';
import { DataFile } from '../data-servers/data-file.js';
import { DataServerError, invalid, UnusableDevice } from '../data-servers/errors.js';
import type { Access } from '../data-servers/transport.js';
import type { FlexDevice, UsableDevice } from './device.js';
import { Statistics } from './statistics.js';
import type { Latency, StatisticsReport, WireDataFile } from './wire.js';

/** One mirror's data file for one stripe. */
export class Copy {
  readonly deviceId: Buffer;
  /** Or why it cannot be used. */
  readonly file: DataFile | DataServerError;
  /** It has failed under this layout, so other mirrors are read first. */
  hasFailed = false;
  readonly #statistics = new Statistics();
  readonly #stateid: Stateid | undefined;
  /** Undefined under tight coupling, where the user's own is shown. */
  readonly #credential: Credential | undefined;
  #used: Range = { start: Infinity, end: 0 };

  constructor(
    described: WireDataFile,
    { use }: Pick<FlexDevice, 'use'>,
    owner: Credential | undefined,
    private readonly layoutFile: Pick<LayoutFile, 'fileHandle' | 'ioLimits'>,
  ) {
    this.deviceId = described.deviceId;
    if (use instanceof DataServerError) {
      this.file = use;
      return;
    }
    this.#credential = owner;
    // Tight coupling needs a global stateid (RFC 8435, section 5.1). If the layout has none, the open's is one.
    const isAnonymous = described.stateid.other.every((byte) => byte === 0);
    this.#stateid = use.isTightlyCoupled && isAnonymous ? undefined : described.stateid;
    this.file = this.#open(described, use);
  }

  get name(): string {
    return this.file instanceof DataFile ? this.file.server.name : `device ${this.deviceId.toString('hex')}`;
  }

  /** Zero for a copy in good health, and the higher the less likely it is to serve. */
  get doubt(): number {
    if (!(this.file instanceof DataFile)) return 3;
    if (!this.file.server.isAnswering) return 2;
    return Number(this.hasFailed || this.file.server.isSuspect);
  }

  get hasUnstableWrites(): boolean {
    return this.file instanceof DataFile && !this.file.unstableWrites.isEmpty;
  }

  /** The range between the first and the last byte that I/O was asked for. */
  get used(): Range {
    return this.#used;
  }

  async transfer(direction: 'read' | 'write', io: DirectIo, offset: number, bytes: Buffer): Promise<void> {
    if (!(this.file instanceof DataFile)) throw this.file;
    this.#used = { start: Math.min(this.#used.start, offset), end: Math.max(this.#used.end, offset + bytes.length) };
    const access: Access = {
      credential: this.#credential ?? io.right.credential,
      stateid: this.#stateid ?? io.right.stateid,
      gate: io.gate,
      isStable: io.isStable,
      notes: io.notes,
    };
    await this.file[direction](access, offset, bytes);
  }

  async commit(): Promise<void> {
    if (this.file instanceof DataFile) await this.file.commit();
  }

  /** Undefined until it has been used. */
  report(): Omit<StatisticsReport, 'stateid'> | undefined {
    const { file, deviceId } = this;
    if (!(file instanceof DataFile) || this.#statistics.isEmpty) return undefined;
    const { duration } = this.#statistics;
    const read = this.#statistics.read.latency;
    const write = this.#statistics.write.latency;
    const path = netAddressOf(file.server.transport.path);
    return {
      offset: this.#used.start,
      length: this.#used.end - this.#used.start,
      read: totalsOf(read),
      written: totalsOf(write),
      deviceId,
      update: { path, fileHandle: file.options.fileHandle, read, write, duration, isFromCache: false },
    };
  }

  #open({ deviceId, fileHandles }: WireDataFile, device: UsableDevice): DataFile | DataServerError {
    const fileHandle = fileHandles[device.versionIndex];
    if (!fileHandle?.length) throw invalid('a flex-files layout has no file handle for the NFS version of its device');
    if (device.protocol.major === 3 && fileHandle.length > MAX_FILE_HANDLE) {
      throw invalid('a flex-files layout has a file handle that is too long for NFSv3');
    }
    if (!device.isTightlyCoupled && this.#credential === undefined) {
      const reason =
        'a flex-files layout gives its user or group by name, and this host has no id for it but root or nobody';
      return new UnusableDevice('BADOWNER', reason, { fault: 'unreachable' });
    }
    const { server } = device;
    const { read = Infinity, write = Infinity } = this.layoutFile.ioLimits ?? {};
    const limits = { read: Math.min(read, device.limits.read), write: Math.min(write, device.limits.write) };
    // Fencing changes the data file's owner (section 2.2). That cannot be done to the file itself, nor keep root out.
    const isUnfenced =
      !device.isTightlyCoupled && (fileHandle.equals(this.layoutFile.fileHandle) || this.#credential?.uid === 0);
    return new DataFile(server, { deviceId, fileHandle, limits, isUnfenced, observe: this.#statistics.observe });
  }
}

const totalsOf = (latency: Latency): StatisticsReport['read'] => ({
  operations: latency.operationsCompleted,
  bytes: latency.bytesCompleted,
});
