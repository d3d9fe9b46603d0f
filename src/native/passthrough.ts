import { nativeHelper } from './helper.js';

/** The view of native-helpers/passthrough.c. Each rejects with the system's error if the device gave no answer. */
export interface PassthroughHelper {
  /** SG_IO. Gives the status, with the sense key in the byte above it. */
  scsiCommand(fd: number, timeoutMs: number, data: Buffer, cdb: Buffer, sendsData: boolean): Promise<number>;
  /** NVME_IOCTL_IO_CMD, to the descriptor's namespace. Gives the completion's status field. */
  nvmeCommand(fd: number, timeoutMs: number, data: Buffer, opcode: number, dword10: number): Promise<number>;
}

export const passthroughHelper = (): PassthroughHelper | undefined => nativeHelper<PassthroughHelper>();
