/** The bodies of replies. */
import { roundUp } from '../../support/range.js';
import type { Absence, CachedStat, DirectoryEntry, Entry, Lock, Opened, Stat, Usage } from '../../vfs/file-system.js';
import { packDevice } from '../front-end.js';
import { FieldWriter } from './fields.js';
import { LOCK_TYPES, OFFSET_MAX, OpenFlag } from './protocol.js';

const STAT_SIZE = 88;
const ENTRY_SIZE = 40 + STAT_SIZE;
const LISTED_NAME_HEADER_SIZE = 24;

/** The longest that the kernel is told to keep anything. */
const LONGEST_MS = 365 * 24 * 3600 * 1000;

const bounded = (ms: number): number => Math.min(Math.max(ms, 0), LONGEST_MS);
const seconds = (ms: number): number => Math.floor(bounded(ms) / 1000);
const nanoseconds = (ms: number): number => Math.floor((bounded(ms) % 1000) * 1e6);

function putStat(out: FieldWriter, stat: Stat): FieldWriter {
  const { atime, mtime, ctime } = stat;
  out.bigU64(stat.ino).u64(stat.size).u64(stat.blocks);
  out.bigU64(atime.seconds).bigU64(mtime.seconds).bigU64(ctime.seconds);
  out.u32(atime.nanoseconds).u32(mtime.nanoseconds).u32(ctime.nanoseconds);
  out.u32(stat.mode).u32(stat.nlink).u32(stat.uid).u32(stat.gid);
  return out.u32(packDevice(stat.rdev)).u32(stat.blksize).skip(4);
}

/** The generation stays zero, because node ids are never reused. */
function putEntry(out: FieldWriter, { node, nameValidMs, statValidMs, stat }: Entry): FieldWriter {
  out.u64(node).skip(8).u64(seconds(nameValidMs)).u64(seconds(statValidMs));
  return putStat(out.u32(nanoseconds(nameValidMs)).u32(nanoseconds(statValidMs)), stat);
}

export const entryReply = (entry: Entry): Buffer => putEntry(new FieldWriter(ENTRY_SIZE), entry).message;

/** An entry with node 0, which the kernel caches as a name that does not exist. */
export const absenceReply = ({ nameValidMs }: Absence): Buffer =>
  new FieldWriter(ENTRY_SIZE).skip(16).u64(seconds(nameValidMs)).skip(8).u32(nanoseconds(nameValidMs)).message;

export function statReply({ stat, statValidMs }: CachedStat): Buffer {
  const out = new FieldWriter(16 + STAT_SIZE).u64(seconds(statValidMs)).u32(nanoseconds(statValidMs)).skip(4);
  return putStat(out, stat).message;
}

export function openReply({ handle, keepCache, bypassCache }: Opened): Buffer {
  const direct = bypassCache ? OpenFlag.directIo | OpenFlag.parallelDirectWrites : 0;
  return new FieldWriter(16).u64(handle).u32(direct | (keepCache ? OpenFlag.keepCache : 0)).message;
}

/** A count of bytes or an offset. A 32-bit count and its padding have the same form. */
export const numberReply = (value: number): Buffer => new FieldWriter(8).u64(value).message;

export function usageReply(usage: Usage): Buffer {
  const out = new FieldWriter(80).bigU64(usage.blocks).bigU64(usage.freeBlocks).bigU64(usage.availableBlocks);
  out.bigU64(usage.files).bigU64(usage.freeFiles);
  return out.u32(usage.blockSize).u32(usage.maxNameLength).u32(usage.blockSize).message;
}

export function lockReply({ type, start, end, pid }: Lock): Buffer {
  const out = new FieldWriter(24).u64(Math.min(start, Number.MAX_SAFE_INTEGER));
  out.bigU64(end > Number.MAX_SAFE_INTEGER ? OFFSET_MAX : BigInt(end - 1));
  return out.u32(LOCK_TYPES.indexOf(type)).u32(pid).message;
}

export const listedSize = (name: Buffer): number => ENTRY_SIZE + roundUp(LISTED_NAME_HEADER_SIZE + name.length, 8);

/** One record of READDIRPLUS. Without `entry`, the kernel lists the name and caches nothing. */
export function putListed(out: FieldWriter, { ino, next, name, type }: DirectoryEntry, entry: Entry | undefined): void {
  if (entry === undefined) out.skip(ENTRY_SIZE);
  else putEntry(out, entry);
  const direntType = type >>> 12;
  out.bigU64(ino).bigU64(next).u32(name.length).u32(direntType);
  out.bytes(name).skip(roundUp(name.length, 8) - name.length);
}
