/** INIT: what this front end asks of the kernel. */
import { UserError } from '../../support/errors.js';
import { MAX_IO, PAGE } from '../../support/slab.js';
import { FieldWriter } from './fields.js';
import { MAJOR_VERSION, MINOR_VERSION, OLDEST_MINOR_VERSION } from './protocol.js';
import type { Request } from './request.js';

/**
 * Each feature's bit. Left out on purpose: the write-back cache, with which the kernel ignores the server's sizes and
 * times, and POSIX ACLs, with which it would judge permissions in the server's place.
 */
const FEATURES = {
  asyncRead: 0,
  posixLocks: 1,
  truncateWithOpen: 3,
  bigWrites: 5,
  /** The server applies the umask, unless an inherited ACL overrules it. */
  umaskApart: 6,
  flockLocks: 10,
  /** read(2) checks attributes that have expired, and drops the pages of a file that has changed. */
  revalidateOnRead: 12,
  readdirPlus: 13,
  asyncDirectIo: 15,
  parallelDirectoryOperations: 18,
  serverClearsSetuid: 19,
  /** An abort through /sys/fs/fuse then reads as ECONNABORTED, and only an unmount as ENODEV. */
  abortError: 21,
  maxPages: 22,
  /** From Linux 5.11. It also stops the kernel asking for security.capability before each write. */
  serverClearsSetuidV2: 28,
  secondFlagWord: 30,
  /** From Linux 6.6. */
  mmapWithDirectIo: 36,
};

const WANTED = Object.values(FEATURES).reduce((all, bit) => all | (1n << BigInt(bit)), 0n);

/** Read-ahead, asynchronous direct I/O and mmap write-back in flight at once. It bounds their memory too. */
const MAX_BACKGROUND = 64;
/** Out of reach, because past it the kernel gives up reading ahead, and then asks for those pages one by one. */
const CONGESTION_THRESHOLD = 1024;
const TIME_GRANULARITY_NS = 1;

/** Gives the kernel's minor version. */
export function answerInit(request: Request): number {
  const { args } = request;
  const [major, minor, readAhead, firstWord] = [args.u32(), args.u32(), args.u32(), args.u32()];
  if (major !== MAJOR_VERSION || minor < OLDEST_MINOR_VERSION) {
    throw new UserError(`this kernel speaks FUSE ${major}.${minor}.`, 'Use Linux 5.4 or later.');
  }
  const secondWord = firstWord & (1 << FEATURES.secondFlagWord) ? args.u32() : 0;
  const agreed = WANTED & ((BigInt(secondWord) << 32n) | BigInt(firstWord));
  const out = new FieldWriter(64).u32(MAJOR_VERSION).u32(Math.min(minor, MINOR_VERSION)).u32(readAhead);
  out.u32(Number(agreed & 0xffff_ffffn));
  out.u16(MAX_BACKGROUND).u16(CONGESTION_THRESHOLD).u32(MAX_IO).u32(TIME_GRANULARITY_NS);
  out.u16(MAX_IO / PAGE).skip(2);
  request.reply([out.u32(Number(agreed >> 32n)).message]);
  return minor;
}
