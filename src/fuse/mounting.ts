/** Attaching a FUSE connection to a directory, and taking it off again. */
import { closeSync, constants, fstatSync, openSync } from 'node:fs';
import { stat, writeFile } from 'node:fs/promises';
import { basename } from 'node:path';
import type { DescriptorHelper } from '../native/descriptors.js';
import { nativeHelper } from '../native/helper.js';
import type { MountHelper } from '../native/mount.js';
import { messageOf, systemCodeOf, UserError } from '../support/errors.js';
import { KiB } from '../support/range.js';
import { MAX_STREAM_READ } from '../support/slab.js';
import { type FuseOptions, isDescriptorPath, MOUNT_FLAGS, packDevice, SUBTYPE } from './front-end.js';
import { detachAsUser, detachByUmount, mountAsUser } from './fusermount.js';
import { mountAt } from './mount-table.js';

const FUSE_DEVICE_NUMBER = packDevice({ major: 10, minor: 229 });

export function openFuseDevice(): number {
  try {
    return openSync('/dev/fuse', constants.O_RDWR);
  } catch (error) {
    const code = systemCodeOf(error);
    if (code === 'EACCES' || code === 'EPERM') {
      throw new UserError(
        'this process may not open /dev/fuse.',
        'Give /dev/fuse the mode 0666, or run as root. In a container, add "--device /dev/fuse".',
      );
    }
    throw new UserError(
      `/dev/fuse is missing or has no driver (${code}).`,
      'Run "modprobe fuse". In a container, add "--device /dev/fuse".',
    );
  }
}

export async function checkMountPoint(mountPoint: string): Promise<void> {
  // A look would set off an idle automount, and ours would then be the second mount. It would also fail on a guard.
  if (mountAt(mountPoint) !== undefined) return;
  const found = await stat(mountPoint).catch((error: unknown) => {
    throw systemCodeOf(error) === 'ENOENT'
      ? new UserError(`the mount point ${mountPoint} does not exist.`, 'Create it with mkdir.')
      : new UserError(`cannot use the mount point: ${messageOf(error)}.`, 'Name a directory that you can reach.');
  });
  if (!found.isDirectory())
    throw new UserError(`the mount point ${mountPoint} is not a directory.`, 'Name a directory.');
}

function isFuseDevice(fd: number): boolean {
  try {
    const found = fstatSync(fd);
    return found.isCharacterDevice() && found.rdev === FUSE_DEVICE_NUMBER;
  } catch {
    return false;
  }
}

export function inheritedDescriptor(path: string): number {
  const fd = Number(basename(path));
  if (isFuseDevice(fd)) return fd;
  throw new UserError(
    `${path} is not an open descriptor of /dev/fuse.`,
    'Pass a descriptor that has been mounted, as "mount.fuse3 -o drop_privileges" does, or name a directory.',
  );
}

export function mountData(
  fd: number,
  { allowOther, kernelChecksModes }: Pick<FuseOptions, 'allowOther' | 'kernelChecksModes'>,
): string {
  const owner = `user_id=${process.geteuid?.()},group_id=${process.getegid?.()}`;
  const users = `${allowOther ? ',allow_other' : ''}${kernelChecksModes ? ',default_permissions' : ''}`;
  return `fd=${fd},rootmode=${constants.S_IFDIR.toString(8)},${owner}${users}`;
}

/** Gives a mounted descriptor of /dev/fuse, on which the kernel's INIT is waiting. */
export async function attach(helper: MountHelper & DescriptorHelper, options: FuseOptions): Promise<number> {
  const { mountPoint, source, flags } = options;
  if (isDescriptorPath(mountPoint)) return inheritedDescriptor(mountPoint);
  await checkMountPoint(mountPoint);
  const fd = openFuseDevice();
  try {
    const bits = flags.reduce((all, flag) => all | MOUNT_FLAGS[flag], 0);
    await helper.mount(source, mountPoint, `fuse.${SUBTYPE}`, bits, mountData(fd, options));
    return fd;
  } catch (error) {
    closeSync(fd);
    if (systemCodeOf(error) === 'EPERM') return mountAsUser(helper, options);
    throw new UserError(
      `the kernel refused to mount on ${mountPoint} (${messageOf(error)}).`,
      'See dmesg for its reason. In a container, the AppArmor or SELinux profile must allow FUSE mounts.',
    );
  }
}

/** Takes the topmost mount off `mountPoint`, even if it is busy or dead. */
export async function detachMount(mountPoint: string): Promise<void> {
  const helper = nativeHelper<MountHelper>();
  if (helper === undefined) return process.geteuid?.() === 0 ? detachByUmount(mountPoint) : detachAsUser(mountPoint);
  try {
    await helper.detach(mountPoint);
  } catch (error) {
    if (systemCodeOf(error) !== 'EPERM') throw error;
    await detachAsUser(mountPoint);
  }
}

/** The mount just made, known by its device number so that it is never taken for a later one in the same place. */
export class OwnMount {
  /** As `major:minor`. Unknown for a descriptor that someone else has mounted. */
  readonly device: string | undefined;

  constructor(private readonly options: FuseOptions) {
    const { inherited, mountPoint } = options;
    this.device = inherited && !isDescriptorPath(mountPoint) ? inherited.device : this.#deviceOnTop();
  }

  /** Exists for as long as the file system does, even once it is detached. */
  get sysfsPath(): string | undefined {
    return this.device && `/sys/class/bdi/${this.device}`;
  }

  /** After INIT, whose reply can only lower the kernel's setting. */
  async raiseReadAhead(): Promise<void> {
    if (this.device === undefined) return;
    const { readAheadBytes = MAX_STREAM_READ, log } = this.options;
    await writeFile(`${this.sysfsPath}/read_ahead_kb`, String(Math.floor(readAheadBytes / KiB))).catch(
      (error: unknown) => log.debug({ reason: messageOf(error) }, "the kernel's read-ahead stays at its default"),
    );
  }

  /** Only while the connection lives: afterwards the kernel gives its device number to the next mount. */
  async detach(): Promise<void> {
    const { mountPoint, log } = this.options;
    if (this.device === undefined || this.#deviceOnTop() !== this.device) return;
    await detachMount(mountPoint).catch((error: unknown) =>
      log.warn({ mountPoint, reason: messageOf(error) }, 'could not unmount'),
    );
  }

  #deviceOnTop(): string | undefined {
    const { mountPoint } = this.options;
    return isDescriptorPath(mountPoint) ? undefined : mountAt(mountPoint)?.device;
  }
}
