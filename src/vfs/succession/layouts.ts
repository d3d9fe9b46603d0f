/** Gives back the layouts of a daemon that has died. The server would otherwise recall them before it gave us others. */
import { hasStatus } from '../../nfs4/errors.js';
import { op } from '../../nfs4/wire/compound.js';
import { type FileHandle, LayoutType } from '../../nfs4/wire/types.js';
import { ignore, sleep } from '../../support/async.js';
import type { Inode } from '../inodes/inode.js';
import type { Server } from '../server/server.js';

const LOOK_MS = 1000;
/** Those whose layouts `pnfs` holds, and can therefore keep out of a return. */
const DATA_TYPES: readonly number[] = Object.values(LayoutType);

/** An iSCSI target may still carry out a write, so its blocks must not go to another file. */
const mayBeWrittenUnder = ({ client }: Server): boolean => client.options.ledger?.aftermath.isAwaitingTargets === true;

/**
 * `files` were open. File layouts are forgotten for as long as any of those stays open (RFC 5661, section 12.5.5.1),
 * because some servers take a return for the end of an upload. But unless the dead daemon's `sessionsHaveEnded`, only the
 * return makes a data server refuse a late WRITE (section 13.11). Never rejects.
 */
export async function returnLayouts(
  server: Server,
  root: Inode,
  files: readonly Inode[],
  sessionsHaveEnded: boolean,
): Promise<void> {
  const handlesByType = new Map(
    [...files, root].flatMap(({ volume, fileHandle }) =>
      (volume.traits?.layoutTypes ?? []).map((type) => [type, fileHandle] as const),
    ),
  );
  const returns = [...handlesByType].map(async ([type, fileHandle]) => {
    const later = (): void => void returnLater(server, type, root.fileHandle, files);
    const isFiles = type === LayoutType.files;
    if (isFiles ? sessionsHaveEnded : mayBeWrittenUnder(server) && DATA_TYPES.includes(type)) return later();
    const request = op.layoutReturn({ reclaim: false, type, iomode: 'any', scope: { kind: 'all' } });
    await server.client.call([op.putFh(fileHandle), request], { noDelay: !isFiles }).catch((error: unknown) => {
      if (hasStatus(error, 'DELAY', 'GRACE') && DATA_TYPES.includes(type)) later();
    });
  });
  await Promise.all(returns);
  await server.state.inheritedLayouts.audit().catch(ignore);
}

async function returnLater(
  server: Server,
  type: number,
  fileHandle: FileHandle,
  files: readonly Inode[],
): Promise<void> {
  const { epoch } = server.client;
  for (let open = files; ; ) {
    await sleep(LOOK_MS, undefined, { ref: false });
    if (server.client.epoch !== epoch) return;
    open = open.filter(({ isOpen }) => isOpen);
    if (open.length > 0 || mayBeWrittenUnder(server)) continue;
    if (await server.pnfs.returnUnknownLayouts(type, fileHandle)) break;
  }
  await server.state.inheritedLayouts.audit().catch(ignore);
}
