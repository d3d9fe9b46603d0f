/** What NFSv4.2 does to ranges of a file at the server (RFC 7862, section 15). */
import type { Attempt } from '../../handover/attempt.js';
import { hasStatus } from '../../nfs4/errors.js';
import { op } from '../../nfs4/wire/compound.js';
import { optional } from '../../nfs4/wire/operation.js';
import type { Stateid } from '../../nfs4/wire/types.js';
import { now } from '../../support/clock.js';
import { ErrnoError } from '../../support/errors.js';
import { MiB } from '../../support/range.js';
import type { CopyRequest } from '../file-system.js';
import { FALLOC_FL_KEEP_SIZE, FALLOC_FL_PUNCH_HOLE } from '../flags.js';
import { isAlterationDue } from '../server/alterations.js';
import { GET_STAT, type Server } from '../server/server.js';
import type { Descriptor } from './descriptor.js';

/** A longer copy comes back short, so that one request neither times out nor holds the file for long. */
const MAX_COPY = 64 * MiB;
const MAX_COPY_ATTEMPTS = 4;

const hasVersion42 = ({ client }: Server): boolean => client.registration.minorVersion >= 2;

/** What an MDS without the data says of holes, or copies, is of no use. */
const seesData = (server: Server, { file }: Descriptor): boolean =>
  hasVersion42(server) && server.pnfs.serviceOf(file.fileSystem).mayServe;

export async function fallocate(
  server: Server,
  { file, hold }: Descriptor,
  mode: number,
  offset: number,
  length: number,
  attempt: Attempt | undefined,
): Promise<void> {
  const isPunch = mode === (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE);
  if (!hasVersion42(server) || (mode !== 0 && !isPunch)) throw new ErrnoError('EOPNOTSUPP');
  if (offset + length > Number.MAX_SAFE_INTEGER) throw new ErrnoError('EFBIG');
  const build = isPunch ? op.deallocate : op.allocate;
  await file.io.exclusively(async () => {
    // To allocate destroys nothing, so in doubt it is done again.
    const isDue = isPunch
      ? await isAlterationDue(server, file.inode, hold.credential, attempt)
      : attempt?.progress?.kind !== 'done';
    if (!isDue) return;
    await hold.withStateid((stateid) =>
      server.change(file.inode, build({ stateid, offset, length }), hold.credential, { mayResize: true, attempt }),
    );
  });
  if (file.inode.ageMs === Infinity) await server.refresh(file.inode, hold.credential);
}

export async function seek(
  server: Server,
  descriptor: Descriptor,
  offset: number,
  what: 'data' | 'hole',
): Promise<number> {
  const { file, hold } = descriptor;
  const { credential } = hold;
  await file.save();
  if (hasVersion42(server)) await file.io.examineMds(hold, offset);
  if (seesData(server, descriptor)) {
    try {
      const [found] = await hold.withStateid((stateid) =>
        server.call(file.inode, [op.seek({ stateid, offset, what })], { credential }),
      );
      // Programs that copy a sparse file would go round in circles.
      if (!found.eof && found.offset < offset) throw new ErrnoError('EIO', 'the server sought backwards');
      if (!found.eof) return found.offset;
      // No data was found, whatever the offset says (RFC 7862, section 15.11.3).
      if (what === 'data') throw new ErrnoError('ENXIO');
      if (found.offset >= file.io.size) await server.refresh(file.inode, credential);
      if (offset >= file.io.size) throw new ErrnoError('ENXIO');
      return found.offset;
    } catch (error) {
      if (!hasStatus(error, 'NOTSUPP', 'OP_ILLEGAL', 'UNION_NOTSUPP', 'OPENMODE')) throw error;
    }
  }
  // As lseek(2) allows, the whole file counts as data.
  if (file.inode.freshMs === 0) await server.refresh(file.inode, credential);
  if (offset >= file.io.size) throw new ErrnoError('ENXIO');
  return what === 'data' ? offset : file.io.size;
}

/** After EOPNOTSUPP or EXDEV the kernel copies by reading and writing. */
export async function copyRange(
  server: Server,
  source: Descriptor,
  target: Descriptor,
  request: CopyRequest,
): Promise<number> {
  const { attempt } = request;
  const earlier = attempt?.progress;
  if (earlier?.kind === 'copied') return Math.min(earlier.length, request.length);
  const isPossible = (): boolean => seesData(server, source) && seesData(server, target);
  if (!isPossible() || source.file === target.file) throw new ErrnoError('EOPNOTSUPP');
  const { fromOffset, toOffset } = request;
  await source.file.save();
  await source.file.io.examineMds(source.hold, fromOffset);
  if (!isPossible()) throw new ErrnoError('EOPNOTSUPP');
  if (fromOffset + request.length > source.file.size) await server.refresh(source.file.inode, source.hold.credential);
  // To a server, a length of 0 means the whole file, and one that passes the end is an error.
  const length = Math.min(request.length, MAX_COPY, source.file.size - fromOffset);
  if (length <= 0) return 0;
  if (toOffset + length > Number.MAX_SAFE_INTEGER) throw new ErrnoError('EFBIG');

  const { inode, io } = target.file;
  /** Gives undefined if the server restarted between the copy and its commit. */
  async function copy(from: Stateid, to: Stateid): Promise<number | undefined> {
    const terms = { consecutive: true, synchronous: true, sourceServers: [] };
    const requests = [
      op.saveFh(),
      op.putFh(inode.fileHandle),
      op.copy({ from, to, fromOffset, toOffset, length, ...terms }),
      op.commit({ offset: 0, length: 0 }),
      optional(GET_STAT),
    ] as const;
    const sentAt = now();
    inode.expire();
    const options = { credential: target.hold.credential, isRepeatable: true, attempt };
    const [, , copied, verifier, attributes] = await server.call(source.file.inode, requests, options);
    inode.observeOwnChange(attributes, sentAt);
    if (copied.callbackId !== undefined || copied.length > length)
      throw new ErrnoError('EIO', 'the server did not copy as it was asked to');
    inode.writeDelegation?.noteWrite();
    inode.observeWrite(copied.length > 0 ? toOffset + copied.length : 0, attributes);
    return copied.stability === 'fileSync' || verifier.equals(copied.verifier) ? copied.length : undefined;
  }

  return io.exclusively(async () => {
    // It is due, or else this fails.
    await isAlterationDue(server, inode, target.hold.credential, attempt);
    for (let tries = 0; tries < MAX_COPY_ATTEMPTS; tries++) {
      const copied = await source.hold
        .withStateid((from) => target.hold.withStateid((to) => copy(from, to)))
        .catch((error: unknown) => {
          throw hasStatus(error, 'OFFLOAD_NO_REQS', 'OFFLOAD_DENIED', 'INVAL', 'ACCESS')
            ? new ErrnoError('EOPNOTSUPP')
            : error;
        });
      if (copied !== undefined) return copied;
    }
    throw new ErrnoError('EOPNOTSUPP', 'the server keeps losing what it has copied');
  });
}
