/** The functions of native-helpers/mount.c. */
export interface MountHelper {
  /** mount(2). */
  mount(source: string, target: string, type: string, flags: number, data: string): Promise<unknown>;
  /** A lazy umount(2). */
  detach(target: string): Promise<unknown>;
  /** Fails with EBUSY if the mount is in use, here or in a namespace that it has spread to. */
  unmount(target: string): Promise<unknown>;
}
