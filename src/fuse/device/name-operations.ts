/** Requests about names and directories. */

import { noteSmallCall } from '../../support/compiler-pace.js';
import { ErrnoError } from '../../support/errors.js';
import { MAX_IO } from '../../support/slab.js';
import type { Entry, FileSystem, NodeId } from '../../vfs/file-system.js';
import { unpackDevice } from '../front-end.js';
import { FieldWriter } from './fields.js';
import { Opcode } from './protocol.js';
import { absenceReply, entryReply, listedSize, openReply, putListed } from './replies.js';
import type { Operations, Request } from './request.js';

function grantEntry(request: Request, fs: FileSystem, entry: Entry): void {
  if (!request.reply([entryReply(entry)])) fs.forget(entry.node, 1);
}

async function list(request: Request, fs: FileSystem): Promise<void> {
  const { args, caller } = request;
  const [handle, position, size] = [args.u64(), args.bigU64(), args.u32()];
  const out = new FieldWriter(Math.min(size, MAX_IO));
  const claimed: NodeId[] = [];
  let taken = false;
  try {
    await fs.readdir(caller, handle, position, (listed) => {
      if (listedSize(listed.name) > out.room) return false;
      noteSmallCall();
      const entry = listed.claim();
      if (entry !== undefined) claimed.push(entry.node);
      putListed(out, listed, entry);
      return true;
    });
    taken = request.reply([out.written]);
  } finally {
    if (!taken) for (const node of claimed) fs.forget(node, 1);
  }
}

function rename({ args, caller, node, opcode }: Request, fs: FileSystem): Promise<void> {
  const newParent = args.u64();
  const flags = opcode === Opcode.RENAME2 ? args.bytes(8).readUInt32LE() : 0;
  return fs.rename(caller, node, args.name(), newParent, args.name(), flags);
}

export const nameOperations: Operations = {
  async [Opcode.LOOKUP](request, fs) {
    const found = await fs.lookup(request.caller, request.node, request.args.name());
    if (found.node !== undefined) grantEntry(request, fs, found);
    else if (found.nameValidMs > 0) request.reply([absenceReply(found)]);
    else throw new ErrnoError('ENOENT');
  },

  async [Opcode.MKDIR](request, fs) {
    const { args, caller, node } = request;
    const [mode, umask] = [args.u32(), args.u32()];
    grantEntry(request, fs, await fs.mkdir(caller, node, args.name(), mode, umask));
  },

  async [Opcode.MKNOD](request, fs) {
    const { args, caller, node } = request;
    const [mode, rdev, umask] = [args.u32(), unpackDevice(args.u32()), args.u32()];
    grantEntry(request, fs, await fs.mknod(caller, node, args.skip(4).name(), mode, rdev, umask));
  },

  async [Opcode.SYMLINK](request, fs) {
    const { args, caller, node } = request;
    grantEntry(request, fs, await fs.symlink(caller, node, args.name(), args.name()));
  },

  async [Opcode.READLINK](request, fs) {
    request.reply([await fs.readlink(request.caller, request.node)]);
  },

  async [Opcode.LINK](request, fs) {
    const { args, caller, node } = request;
    grantEntry(request, fs, await fs.link(caller, args.u64(), node, args.name()));
  },

  [Opcode.UNLINK]: ({ args, caller, node }, fs) => fs.unlink(caller, node, args.name()),
  [Opcode.RMDIR]: ({ args, caller, node }, fs) => fs.rmdir(caller, node, args.name()),
  [Opcode.RENAME]: rename,
  [Opcode.RENAME2]: rename,

  async [Opcode.OPENDIR](request, fs) {
    const handle = await fs.opendir(request.caller, request.node);
    if (!request.reply([openReply({ handle, keepCache: false, bypassCache: false })])) fs.releasedir(handle);
  },

  [Opcode.READDIRPLUS]: list,
  [Opcode.RELEASEDIR]: async ({ args }, fs) => fs.releasedir(args.u64()),
};
