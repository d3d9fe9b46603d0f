import { messageOf, systemCodeOf } from '../support/errors.js';
import type { Designator, Drive } from './disk.js';

export type CandidateKind = 'image' | 'scsi' | 'nvme' | 'multipath' | 'partition' | 'block' | 'iscsi';

/** One way to reach a disk that a layout might mean. */
export interface Candidate {
  readonly name: string;
  readonly kind: CandidateKind;
  /** Equal only for two ways that are known to lead to one disk. A clone may have the same designators. */
  readonly identity: string;
  /** Zero for a reserved disk that has not told it. */
  readonly size: number;
  readonly designators: readonly Designator[];
  /** Named by `device=` or `iscsi=`. */
  readonly isNamed: boolean;
  /** The devices under a multipath device. */
  readonly paths: readonly string[];
  /** Why it must not be written, such as "mounted on /boot". */
  readonly use: string | undefined;
  /** Its type in a GUID partition table, where that was asked for. */
  readonly partitionType: string | undefined;
  /** `look` is read-only. `claim` is for registering a key, which belongs to a connection that others may share. */
  open(access: 'look' | 'write' | 'claim'): Promise<Drive>;
}

export interface Survey {
  readonly candidates: Candidate[];
  /** What could not be looked at, and why. */
  readonly problems: string[];
}

/** All of a unit's names count, because a careless clone keeps some of them. */
export function identityOf(designators: readonly Designator[]): string | undefined {
  const names = designators.map(({ type, value }) => `${type}:${value.toString('hex')}`);
  return names.length === 0 ? undefined : names.sort().join();
}

/** A line for `Survey.problems`. */
export function problemWith(name: string, error: unknown): string {
  const why = systemCodeOf(error)?.match(/^E[A-Z]+$/)?.[0] ?? messageOf(error);
  return why.includes(name) ? why : `${name}: ${why}`;
}
