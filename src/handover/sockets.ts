/** The kernel goes on sending what a dead process has left in a socket, which could land on its successor's writes. */
import type { Socket } from 'node:net';
import type { HandoverHelper } from '../native/handover.js';
import { nativeHelper } from '../native/helper.js';

/** For a connected socket whose protocol has no other way to end what was sent on it. */
export function discardOnClose(socket: Socket): void {
  const fd = (socket as { _handle?: { fd?: number } })._handle?.fd;
  if (fd !== undefined) nativeHelper<HandoverHelper>()?.resetOnClose(fd);
}
