/** Gets the server's leave to use a file: by its handle, or by creating it. */
import { randomBytes } from 'node:crypto';
import { constants } from 'node:fs';
import { hasStatus, mayBeOwnDoing } from '../../nfs4/errors.js';
import { principalKey } from '../../nfs4/state/context.js';
import type { Hold } from '../../nfs4/state/hold.js';
import { type Attributes, bitOf, maskOf, STAT_MASK } from '../../nfs4/wire/attributes.js';
import { op } from '../../nfs4/wire/compound.js';
import { Access } from '../../nfs4/wire/file-operations.js';
import { optional } from '../../nfs4/wire/operation.js';
import { Share } from '../../nfs4/wire/state-operations.js';
import type { Credential } from '../../rpc/message.js';
import { now } from '../../support/clock.js';
import { ErrnoError } from '../../support/errors.js';
import { FMODE_EXEC, shareOf } from '../flags.js';
import type { Inode, Place } from '../inodes/inode.js';
import { supports, type VolumeTraits } from '../inodes/volume.js';
import type { KernelName } from '../names/kernel-names.js';
import type { Resolver } from '../names/resolver.js';
import { maskedMode, modeAttributes, type NewMode } from '../server/new-mode.js';
import { GET_ACCESS, GET_STAT, type Server } from '../server/server.js';

export interface Opening {
  readonly hold: Hold;
  /** The whole file, if it came with the OPEN. */
  readonly contents?: Buffer;
}

const GET_STAT_AND_THRESHOLD = op.getAttr([...STAT_MASK, ...maskOf('mdsThreshold')]);

const statRequestOf = (traits: VolumeTraits): typeof GET_STAT =>
  supports(traits, 'mdsThreshold') ? GET_STAT_AND_THRESHOLD : GET_STAT;

/**
 * A server lets those who may only execute a file read it, so telling the two apart falls to us (RFC 5661, 6.2.1.3.1).
 * Ganesha also lets an owner open for writing whatever the mode is.
 */
function isAllowed(flags: number, granted: number): boolean {
  if (flags & FMODE_EXEC) return (granted & Access.execute) !== 0;
  if (shareOf(flags) & Share.write && !(granted & (Access.modify | Access.extend))) return false;
  return !(shareOf(flags) & Share.read) || (granted & Access.read) !== 0;
}

/** An open that may be served from what is cached. */
export const isPlainRead = (flags: number): boolean => shareOf(flags) === Share.read && !(flags & constants.O_DIRECT);

/** An application's open of a file that exists. */
export interface OpenRequest {
  readonly inode: Inode;
  readonly traits: VolumeTraits;
  readonly flags: number;
  readonly credential: Credential;
  readonly openedBy: readonly KernelName[];
  /** An earlier daemon found the name right, and went on to truncate. Whatever the name is now, this is the file. */
  readonly wasAdmitted?: boolean;
  /** An open for reading that was made ahead, and that `nocto` lets stand for this one. */
  readonly early: Hold | undefined;
}

interface Granted {
  readonly hold: Hold;
  /** The whole file, if it came with the OPEN and is still right at the time of asking. */
  contents(): Buffer | undefined;
}

/** Revalidates the attributes, as close-to-open consistency needs, unless a delegation vouches for them. */
export async function openExisting(server: Server, names: Resolver, request: OpenRequest): Promise<Opening> {
  const { inode, credential, openedBy, wasAdmitted } = request;
  const { hold, contents } = openLocally(server, request) ?? (await openOnServer(server, request));
  try {
    // Somebody's open keeps a removed file alive, but its name has gone or is another file's now.
    const isRemoved = inode.attributes.links === 0 && inode.file?.descriptors.size === 0;
    // ESTALE makes the kernel walk the path again. A delegation vouches for no name that went before it was granted.
    if (!wasAdmitted && (isRemoved || (await names.hasMoved(inode, openedBy, credential)))) {
      server.inodes.noteStale(inode);
      throw new ErrnoError('ESTALE');
    }
  } catch (error) {
    hold.release();
    throw error;
  }
  return { hold, contents: contents() };
}

/** Opens and reads a file that nobody has asked for yet. It waits for no other client. */
export async function openUnasked(
  server: Server,
  inode: Inode,
  credential: Credential,
  largest: number,
): Promise<Granted> {
  const traits = await server.traitsOf(inode, credential);
  return openOnServer(server, { inode, traits, flags: constants.O_RDONLY, credential }, { largest, noDelay: true });
}

function openLocally({ state }: Server, { inode, flags, credential, early }: OpenRequest): Granted | undefined {
  const mayOpen = isAllowed(flags, inode.accessOf(principalKey(credential)) ?? 0);
  if (!mayOpen) return void early?.release();
  const hold = early ?? state.openLocally(inode.fileHandle, credential, shareOf(flags));
  return hold && { hold, contents: () => undefined };
}

async function openOnServer(
  server: Server,
  { inode, traits, flags, credential }: Omit<OpenRequest, 'openedBy' | 'early'>,
  { largest, noDelay }: { largest?: number; noDelay?: boolean } = {},
): Promise<Granted> {
  const sentAt = now();
  const version = inode.file?.io.version;
  const read = isPlainRead(flags) ? server.smallFiles.requestFor(inode, traits, largest) : [];
  const after = [optional(statRequestOf(traits)), optional(GET_ACCESS), ...read] as const;
  const options = { noDelay, isTruncating: (flags & constants.O_TRUNC) !== 0 };
  const opening = server.state.open(inode.fileHandle, credential, shareOf(flags), after, options);
  const [hold, [attributes, access, reply]] = await server.watching(inode, opening);
  try {
    if (attributes === undefined) inode.expire();
    else inode.observe({ attributes, sentAt });
    server.state.noteOpened(inode.key, attributes);
    if (access !== undefined) inode.noteAccess(principalKey(credential), access.granted, sentAt);
    if (!isAllowed(flags, access?.granted ?? (await server.refresh(inode, credential)))) throw new ErrnoError('EACCES');
  } catch (error) {
    hold.release();
    throw error;
  }
  if (reply !== undefined) server.pnfs.statistics.countBytes('read', 'mds', reply.data.length);
  const contents = (): Buffer | undefined => {
    const isWhole = reply?.data.length === inode.attributes.size && attributes?.change === inode.attributes.change;
    const isUndisturbed = version === inode.file?.io.version && !inode.file?.io.hasUnsafeWrites;
    // A lock that was taken meanwhile may have brought writes that the attributes do not show.
    return isWhole && isUndisturbed && !inode.hasExpiredSince(sentAt) ? reply?.data : undefined;
  };
  return { hold, contents };
}

/** The inode comes pinned. Without O_EXCL, the file may turn out to exist already. */
export async function openNew(
  server: Server,
  names: Resolver,
  place: Place,
  { mode, flags }: { mode: NewMode; flags: number },
  credential: Credential,
): Promise<Opening & { inode: Inode }> {
  const traits = await server.traitsOf(place.parent, credential);
  const layoutHint = supports(traits, 'layoutHint') ? await server.pnfs.creationHint(traits) : undefined;

  function send(attributes: Attributes): ReturnType<Resolver['requests']['open']> {
    const [create, later] =
      flags & constants.O_EXCL ? exclusiveCreation(attributes, traits) : [{ kind: 'unchecked', attributes } as const];
    const open = server.state.openByName(place.name, credential, shareOf(flags), create);
    return names.requests.open(place, open, statRequestOf(traits), later).catch((error: unknown) => {
      // An earlier copy that made the file has also replaced the verifier by which the server would have known it.
      if (!mayBeOwnDoing(error, 'EXIST')) throw error;
      return names.requests
        .open(place, open.retrace(), statRequestOf(traits), undefined)
        .catch(() => Promise.reject(error));
    });
  }

  // The umask can be sent only with the creation itself, and an exclusive one may not take it.
  const takesUmask = !(flags & constants.O_EXCL) || traits.exclusiveCreateAttributes?.includes(bitOf('modeAndUmask'));
  const attributes = takesUmask
    ? modeAttributes(mode, traits, server.client.registration.minorVersion)
    : maskedMode(mode);
  const creation = await names.changing([place], () =>
    send({ ...attributes, layoutHint }).catch((error: unknown) => {
      if (layoutHint && hasStatus(error, 'ATTRNOTSUPP', 'INVAL', 'BADLAYOUT', 'UNKNOWN_LAYOUTTYPE'))
        return send(attributes);
      // The name is not absent, as the kernel was told, and is no regular file. This makes it look again.
      throw hasStatus(error, 'SYMLINK', 'WRONG_TYPE') ? new ErrnoError('ESTALE') : error;
    }),
  );
  return { hold: creation.hold, inode: names.noteCreation(place, creation, credential) };
}

/**
 * The verifier lets a server that has restarted recognise its own work. It is kept in the file's times, which must
 * then be set, along with whatever the server cannot set at once (RFC 5661, section 18.16.3).
 */
function exclusiveCreation(wanted: Attributes, { exclusiveCreateAttributes = maskOf('mode') }: VolumeTraits) {
  const attributes: Attributes = {};
  const later: Attributes = { setAccessTime: 'now', setModifyTime: 'now' };
  for (const name of ['mode', 'modeAndUmask', 'layoutHint'] as const)
    Object.assign(exclusiveCreateAttributes.includes(bitOf(name)) ? attributes : later, { [name]: wanted[name] });
  return [{ kind: 'exclusive', verifier: randomBytes(8), attributes }, later] as const;
}
