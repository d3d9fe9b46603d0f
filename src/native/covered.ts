/** The functions of native-helpers/covered.c. `parent` is a descriptor of the directory that holds the names. */
export interface CoveredHelper {
  /** Swaps two names in one step. Mounts go with their directory. */
  exchangeCovered(parent: number, name: string, other: string): Promise<unknown>;
  /** Removes a directory that is empty beneath its mounts, and takes those away in every namespace. */
  removeCovered(parent: number, name: string): Promise<unknown>;
  /** A descriptor through which a directory is seen without the mounts in it, or minus an errno. Needs Linux 5.2. */
  openUncovered(path: string): number;
}
