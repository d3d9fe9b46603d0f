import { NotNow } from '../../nfs4/verdict.js';
import type { FileHandle } from '../../nfs4/wire/types.js';
import { DirectIoError } from '../../pnfs/driver.js';
import type { DataServer } from '../data-servers/data-server.js';

/** Beyond this many files for one silent server, every file counts as affected. */
const MAX_FILES = 4096;

/**
 * The files for which a silent data server may still hold a WRITE. It refuses that WRITE only while we hold no layout
 * (RFC 5661, section 13.11): the stateid and the file handle would be as good under the next one. So such a file gets
 * none until the server answers again and the session that carried the WRITE has been destroyed.
 */
export class LateWrites {
  readonly #filesByServer = new Map<DataServer, Set<string>>();

  note(fileHandle: FileHandle, server: DataServer): void {
    if (server.isAnswering) return;
    const files = this.#filesByServer.get(server) ?? new Set();
    this.#filesByServer.set(server, files);
    if (files.size < MAX_FILES) files.add(fileHandle.toString('hex'));
  }

  check(fileHandle: FileHandle): void {
    for (const [server, files] of this.#filesByServer) {
      if (server.isAnswering) this.#filesByServer.delete(server);
      else if (files.size >= MAX_FILES || files.has(fileHandle.toString('hex'))) {
        const reason = `data server ${server.name} may still hold an unanswered WRITE`;
        throw new DirectIoError('failed', reason, { cause: new NotNow('EIO', reason) });
      }
    }
  }
}
