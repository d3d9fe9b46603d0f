/** How full a published volume is, and whether it works. */
import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { messageOf } from '../../support/errors.js';

const STATFS_MS = 10_000;

/** The block size; blocks in all, free, and free for users; inodes in all, and free. */
const FORMAT = '%S %b %f %a %c %d';

/** The largest int64 that a double holds, so that the plugin can pass it on. */
const LARGEST_INT64 = 2n ** 63n - 1024n;

/** CSI's numbers are signed and never negative, whereas a server with no limit may answer with all ones. */
const int64 = (value: bigint): string => String(value < 0n ? 0n : value > LARGEST_INT64 ? LARGEST_INT64 : value);

const amounts = (unit: string, total: bigint, free: bigint, available: bigint): object => ({
  unit,
  total: int64(total),
  used: int64(total - free),
  available: int64(available),
});

/** By stat(1), which can be killed: a thread of this process would wait for a silent server for ever. */
async function usageOf(mountPoint: string): Promise<object[]> {
  const limits = { timeout: STATFS_MS, killSignal: 'SIGKILL' } as const;
  const { stdout } = await promisify(execFile)('stat', ['-f', '-c', FORMAT, '--', mountPoint], limits).catch(
    ({ killed, stderr, message }: Error & { killed?: boolean; stderr?: string }) => {
      throw new Error(killed ? `the server of ${mountPoint} does not answer` : stderr?.trim() || message);
    },
  );
  const numbers = stdout.split(' ').map((word) => BigInt.asUintN(64, BigInt(word)));
  const [size = 0n, blocks = 0n, free = 0n, available = 0n, inodes = 0n, freeInodes = 0n] = numbers;
  return [
    amounts('BYTES', blocks * size, free * size, available * size),
    amounts('INODES', inodes, freeInodes, freeInodes),
  ];
}

/** A volume that does not work is no failure of the call, because kubelet reads the condition only from a reply. */
export async function statsOf(mountPoint: string): Promise<object> {
  try {
    return { usage: await usageOf(mountPoint), volumeCondition: { abnormal: false, message: 'the server answers' } };
  } catch (error) {
    return { volumeCondition: { abnormal: true, message: messageOf(error) } };
  }
}
