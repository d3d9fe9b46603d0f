/**
 * Registers and removes this host's reservation key on a local SCSI or NVMe disk.
 *
 * Linux's IOC_PR_REGISTER always turns on persistence through a loss of power, for the whole unit, and some targets
 * refuse that. On NVMe it also sends a removal as a Replace with key 0, which leaves the host registered. So the
 * commands are built here, and the ioctl serves only where it does the same, or where the kernel passes none through.
 */
import { constants, open } from 'node:fs/promises';
import { getSystemErrorName } from 'node:util';
import type { DiskHelper } from '../../native/disk.js';
import type { PassthroughHelper } from '../../native/passthrough.js';
import { messageOf, systemCodeOf } from '../../support/errors.js';
import { StorageError } from '../disk.js';
import { changeKey, isPersisting, reportCapabilities } from '../scsi/reservations.js';
import { SenseKey, Status } from '../scsi/wire.js';

/** The process lacks the privilege, or the device is not of that kind. */
const NO_PASSTHROUGH = new Set(['EPERM', 'EACCES', 'ENOTTY', 'EINVAL']);

/** A unit reports each of its pending attentions in the place of one command. */
const MAX_ATTENTIONS = 8;

/** Reservation Register of the NVM Express Base Specification. With bits 31:30 clear, it leaves persistence alone. */
const NVME_REGISTER = 0x0d;
const NvmeAction = { register: 0, unregister: 1, replace: 2 } as const;
const NVME_IGNORE_KEY = 1 << 3;
const NVME_STATUS_MASK = 0x7ff;
const NVME_CONFLICT = 0x83;

export interface KeyedDisk {
  readonly name: string;
  readonly fd: number;
  readonly isNvme: boolean;
  /** The devices under a multipath device. */
  readonly paths: readonly string[];
  readonly timeoutMs: number;
  readonly passthrough: PassthroughHelper;
  readonly helper: Pick<DiskHelper, 'diskRegister'>;
}

/** Registers `newKey` in the place of any that the host has, or with a `newKey` of zero removes `oldKey`. */
export async function changeLocalKey(disk: KeyedDisk, oldKey: bigint, newKey: bigint): Promise<void> {
  let status: number;
  try {
    status = await (disk.isNvme ? changeNvmeKey : changeScsiKey)(disk, oldKey, newKey);
  } catch (cause) {
    const why = systemCodeOf(cause) ?? messageOf(cause);
    throw new StorageError('unreachable', `${disk.name} refused the reservation key: ${why}`, { cause });
  }
  if (status === Status.good) return;
  const fault = isConflict(disk, status) ? 'fenced' : 'unreachable';
  throw new StorageError(fault, `${disk.name} refused the reservation key: status 0x${status.toString(16)}`);
}

/** Newer kernels give the ioctl's caller SCSI's number for NVMe too. */
const isConflict = ({ isNvme }: KeyedDisk, status: number): boolean =>
  (status & 0xff) === Status.reservationConflict || (isNvme && (status & NVME_STATUS_MASK) === NVME_CONFLICT);

async function askKernel({ helper, fd }: KeyedDisk, oldKey: bigint, newKey: bigint): Promise<number> {
  const result = await new Promise<number>((done) => helper.diskRegister(fd, oldKey, newKey, newKey !== 0n, done));
  if (result < 0) throw new Error(getSystemErrorName(result));
  return result;
}

/** Lets every other error through. */
function allowNoPassthrough(error: unknown): undefined {
  if (!NO_PASSTHROUGH.has(systemCodeOf(error) ?? '')) throw error;
}

/** A SCSI key belongs to one path, so every path gets it. */
async function changeScsiKey(disk: KeyedDisk, oldKey: bigint, newKey: bigint): Promise<number> {
  const query = reportCapabilities();
  const answer = await sendScsi(disk, disk.fd, query.cdb, query.dataIn, false).catch(allowNoPassthrough);
  if (answer !== Status.good || isPersisting(query.dataIn)) return askKernel(disk, oldKey, newKey);
  const { cdb, dataOut } = changeKey(oldKey, newKey, 0);
  const outcomes = await Promise.allSettled(onEachPath(disk, (fd) => sendScsi(disk, fd, cdb, dataOut, true)).map(run));
  for (const outcome of outcomes) {
    if (outcome.status === 'rejected') throw outcome.reason;
    if (outcome.value !== Status.good) return outcome.value;
  }
  return Status.good;
}

async function sendScsi(disk: KeyedDisk, fd: number, cdb: Buffer, data: Buffer, sendsData: boolean): Promise<number> {
  for (let attentions = 0; ; attentions++) {
    const status = await disk.passthrough.scsiCommand(fd, limitOf(disk), data, cdb, sendsData);
    if (status >> 8 !== SenseKey.unitAttention || attentions === MAX_ATTENTIONS) return status;
  }
}

/** Unlike SCSI's, a Register fails for a host that has another key, as after a crash. That one is then replaced. */
async function changeNvmeKey(disk: KeyedDisk, oldKey: bigint, newKey: bigint): Promise<number> {
  if (newKey === 0n) return sendNvme(disk, NvmeAction.unregister, oldKey, 0n);
  const status = await sendNvme(disk, NvmeAction.register, 0n, newKey);
  // The old key is ignored. It is not zero, because that is how the kernel tells a Replace from a Register.
  return isConflict(disk, status) ? sendNvme(disk, NvmeAction.replace | NVME_IGNORE_KEY, newKey, newKey) : status;
}

/** An NVMe key belongs to the host, so any path that answers will do. */
async function sendNvme(disk: KeyedDisk, action: number, oldKey: bigint, newKey: bigint): Promise<number> {
  const keys = Buffer.alloc(16);
  keys.writeBigUInt64LE(oldKey, 0);
  keys.writeBigUInt64LE(newKey, 8);
  const send = (fd: number) => disk.passthrough.nvmeCommand(fd, limitOf(disk), keys, NVME_REGISTER, action);
  let failure: unknown;
  for (const attempt of onEachPath(disk, send)) {
    try {
      return await attempt();
    } catch (error) {
      failure = error;
    }
  }
  allowNoPassthrough(failure);
  return askKernel(disk, oldKey, newKey);
}

const limitOf = ({ timeoutMs }: KeyedDisk): number => Math.min(timeoutMs, 2 ** 31 - 1);

type Attempt = () => Promise<number>;

const run = (attempt: Attempt): Promise<number> => attempt();

function onEachPath({ fd, paths }: KeyedDisk, send: (fd: number) => Promise<number>): Attempt[] {
  if (paths.length === 0) return [() => send(fd)];
  return paths.map((path) => async () => {
    const file = await open(path, constants.O_RDONLY | constants.O_NONBLOCK);
    return send(file.fd).finally(() => file.close());
  });
}
