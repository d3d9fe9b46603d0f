import { constants } from 'node:fs';
import { open, stat } from 'node:fs/promises';
import { diskHelper } from '../../native/disk.js';
import { backoffMs, sleep } from '../../support/async.js';
import { systemCodeOf } from '../../support/errors.js';
import { late } from '../../support/late.js';
import { type Candidate, problemWith, type Survey } from '../candidate.js';
import { type Drive, StorageError } from '../disk.js';
import { type Partition, readPartitions } from './gpt.js';
import { LocalDrive, type LocalOptions } from './local-drive.js';
import { type BlockDevice, Sysfs } from './sysfs.js';

const loadGlob = late('glob', () => import('glob'));

/** Another mount that only checks the device, as we do, claims it for a moment. */
const CLAIM_TRIES = 4;

export interface LocalSurveyOptions {
  /** Where `sys`, `dev` and `proc` are. */
  readonly root: string;
  /** Paths and globs. If there are any, nothing else is a candidate. */
  readonly patterns: readonly string[];
  /** Read the tables of disks that have a free partition, to learn the partitions' types. */
  readonly readsPartitionTables: boolean;
  readonly ioTimeoutMs: number;
}

/** The local disks as they are now, with a multipath device in the place of its paths. */
export function surveyLocalDisks(options: LocalSurveyOptions): Promise<Survey> {
  return new LocalSurvey(options).run();
}

class LocalSurvey {
  readonly #sysfs: Sysfs;
  readonly #problems: string[] = [];
  readonly #tables = new Map<BlockDevice, Promise<Partition[]>>();

  constructor(private readonly options: LocalSurveyOptions) {
    this.#sysfs = new Sysfs(options.root);
  }

  async run(): Promise<Survey> {
    const devices = await this.#sysfs.scan();
    const candidates: Candidate[] = [];
    for (const path of await this.#namedPaths()) {
      const candidate = await this.#named(path, devices).catch((error: unknown) => this.#note(path, error));
      if (candidate !== undefined) candidates.push(candidate);
    }
    if (this.options.patterns.length === 0) {
      for (const device of devices) {
        const isEmpty = device.size === 0 && device.designators.length === 0;
        const isOnPath = (device.partition?.of ?? device).multipath !== undefined;
        if (!isEmpty && !isOnPath) candidates.push(await this.#device(device, false));
      }
    }
    const byName = new Map(candidates.map((candidate) => [candidate.name, candidate]));
    return { candidates: [...byName.values()], problems: this.#problems };
  }

  async #namedPaths(): Promise<string[]> {
    const paths: string[] = [];
    for (const pattern of this.options.patterns) {
      const isPath = await stat(pattern).then(Boolean, () => false);
      const found = isPath ? [pattern] : await (await loadGlob()).glob(pattern, { noglobstar: true });
      if (found.length === 0) this.#problems.push(`nothing matches device=${pattern}`);
      paths.push(...found.sort());
    }
    return paths;
  }

  async #named(path: string, devices: readonly BlockDevice[]): Promise<Candidate> {
    const status = await stat(path, { bigint: true });
    if (!status.isFile() && !status.isBlockDevice()) throw new Error('it is neither a block device nor a file');
    const number = deviceNumber(status.rdev);
    const known = devices.find((device) => device.path === path || (!status.isFile() && device.number === number));
    if (known !== undefined) {
      const preferred = viaMultipath(known, devices);
      return this.#device(preferred === known ? { ...known, path } : preferred, true);
    }
    if (!status.isFile()) {
      return this.#device({ name: '', path, number, kind: 'block', size: 0, designators: [], paths: [] }, true);
    }
    return {
      name: path,
      kind: 'image',
      identity: `file ${status.dev}:${status.ino}`,
      size: Number(status.size),
      designators: [],
      isNamed: true,
      paths: [],
      use: undefined,
      partitionType: undefined,
      open: (access) => this.#open({ path, kind: 'image', access }),
    };
  }

  async #device(device: BlockDevice, isNamed: boolean): Promise<Candidate> {
    return {
      name: device.path,
      kind: device.kind,
      // Two disks can have the same designators. Paths to one disk are one device, by multipath or in NVMe's driver.
      identity: `device ${device.number}`,
      size: device.size,
      designators: device.designators,
      isNamed,
      paths: device.paths.map(({ path }) => path),
      use: device.use,
      partitionType: await this.#partitionType(device),
      open: (access) => this.#openDevice(device, access),
    };
  }

  /** The entry must describe the partition as the kernel has it: the table may have been rewritten since. */
  async #partitionType({ partition, size, use }: BlockDevice): Promise<string | undefined> {
    if (!this.options.readsPartitionTables || partition === undefined || use !== undefined) return undefined;
    const table = this.#tables.get(partition.of) ?? this.#readTable(partition.of);
    this.#tables.set(partition.of, table);
    const entry = (await table).find(({ number }) => number === partition.number);
    return entry?.size === size && entry.start === (partition.start ?? entry.start) ? entry.type : undefined;
  }

  async #readTable(device: BlockDevice): Promise<Partition[]> {
    try {
      const drive = await this.#openDevice(device, 'look');
      return await readPartitions(drive).finally(() => drive.close());
    } catch (error) {
      this.#note(device.path, error);
      return [];
    }
  }

  /**
   * O_EXCL is the kernel's own claim on a device. It sees mounts and holders in every namespace, and ends with the
   * process. Kept, it is the host-wide lock on a reservation key; block layouts only test it, so mounts share a disk.
   */
  async #openDevice(device: BlockDevice, access: LocalOptions['access']): Promise<Drive> {
    const { path } = device;
    const status = await stat(path, { bigint: true });
    if (!status.isBlockDevice() || deviceNumber(status.rdev) !== device.number) {
      throw new Error(`it is not the block device ${device.number}`);
    }
    const kind = [device, ...device.paths].some(({ kind }) => kind === 'nvme') ? 'nvme' : 'device';
    const rescan = (): Promise<void> => this.#sysfs.rescan(device);
    for (let attempt = 1; ; attempt++) {
      try {
        if (access === 'write') await (await open(path, constants.O_RDONLY | constants.O_EXCL)).close();
        return await this.#open({ path, kind, access, rescan, paths: device.paths.map((one) => one.path) });
      } catch (error) {
        if (systemCodeOf(error) !== 'EBUSY') throw error;
        if (attempt === CLAIM_TRIES) {
          throw new StorageError('unreachable', `${path} is mounted, held, or locked by another mount on this host`);
        }
        await sleep(backoffMs(attempt, 10, 100));
      }
    }
  }

  #open(options: Omit<LocalOptions, 'ioTimeoutMs'>): Promise<Drive> {
    return LocalDrive.open({ ...options, ioTimeoutMs: this.options.ioTimeoutMs }, diskHelper());
  }

  #note(path: string, error: unknown): undefined {
    this.#problems.push(problemWith(path, error));
  }
}

/** The multipath device for one of its paths, and its partition for a partition of a path. Otherwise the device itself. */
function viaMultipath(device: BlockDevice, devices: readonly BlockDevice[]): BlockDevice {
  const { partition } = device;
  const whole = partition?.of.multipath;
  if (whole === undefined) return device.multipath ?? device;
  return (
    devices.find((other) => other.partition?.of === whole && other.partition.number === partition?.number) ?? device
  );
}

/** Linux's layout of `dev_t`. */
function deviceNumber(rdev: bigint): string {
  const major = ((rdev >> 8n) & 0xfffn) | ((rdev >> 32n) & 0xfffff000n);
  const minor = (rdev & 0xffn) | ((rdev >> 12n) & 0xffffff00n);
  return `${major}:${minor}`;
}
