/** Sends traced calls to one reader in batches. What a slow reader cannot take is dropped and counted, never waited for. */
import { Metadata, type ServerWritableStream } from '@grpc/grpc-js';
import type { TracedCall } from '../fuse/call-monitor.js';
import type { Mount } from '../mount/mount.js';

const BATCH_MS = 50;
const MAX_WAITING_CALLS = 4096;

export interface TracedCalls {
  readonly calls: readonly TracedCall[];
  /** How many were left out just after the calls of the batch before. */
  readonly dropped: number;
}

export function streamTrace(mount: Mount, stream: ServerWritableStream<object, TracedCalls>): void {
  let calls: TracedCall[] = [];
  let overflow = 0;
  let dropped = 0;
  let isWriting = false;
  const send = (): void => {
    if (isWriting || calls.length + dropped === 0) return;
    isWriting = true;
    stream.write({ calls, dropped }, () => {
      isWriting = false;
    });
    [calls, dropped, overflow] = [[], overflow, 0];
  };
  const untrace = mount.trace((call) => (calls.length < MAX_WAITING_CALLS ? calls.push(call) : overflow++));
  const timer = setInterval(send, BATCH_MS);
  stream.sendMetadata(new Metadata());
  stream.on('cancelled', () => {
    untrace();
    clearInterval(timer);
  });
}
