/** The numbers of SCSI (SAM-5, SPC-4 and SBC-3), and its sense data. */

export const Status = {
  good: 0x00,
  checkCondition: 0x02,
  busy: 0x08,
  reservationConflict: 0x18,
  taskSetFull: 0x28,
  taskAborted: 0x40,
} as const;

export const SenseKey = {
  recovered: 0x1,
  notReady: 0x2,
  mediumError: 0x3,
  illegalRequest: 0x5,
  unitAttention: 0x6,
  dataProtect: 0x7,
  aborted: 0xb,
} as const;

/** The additional sense code and its qualifier, as one number. */
export const SenseCode = {
  becomingReady: 0x0401,
  changingAccessState: 0x040a,
  invalidOperation: 0x2000,
  outOfRange: 0x2100,
  invalidField: 0x2400,
  noSuchUnit: 0x2500,
  reset: 0x2900,
  registrationsPreempted: 0x2a05,
} as const;

export const Operation = {
  testUnitReady: 0x00,
  inquiry: 0x12,
  synchronizeCache: 0x35,
  reserveIn: 0x5e,
  reserveOut: 0x5f,
  read: 0x88,
  write: 0x8a,
  serviceActionIn: 0x9e,
} as const;

export const READ_CAPACITY = 0x10;
export const ReserveQuery = { keys: 0, capabilities: 2 } as const;
export const ReserveAction = { register: 0, registerIgnoringKey: 6 } as const;
export const VpdPage = { identification: 0x83, blockLimits: 0xb0 } as const;
export const DeviceType = { disk: 0x00, osd: 0x11 } as const;

export interface Sense {
  readonly key: number;
  readonly code: number;
  /** It concerns an earlier command, which had seemed to succeed. */
  readonly isDeferred: boolean;
  /** Whole descriptors by type. The fixed format has none. */
  readonly descriptors: ReadonlyMap<number, Buffer>;
}

/** Takes both formats. What is missing reads as zero. */
export function decodeSense(bytes: Buffer): Sense {
  const byte = (at: number): number => bytes[at] ?? 0;
  const format = byte(0) & 0x7f;
  const isDeferred = format === 0x71 || format === 0x73;
  const descriptors = new Map<number, Buffer>();
  if (format !== 0x72 && format !== 0x73) {
    return { key: byte(2) & 0xf, code: (byte(12) << 8) | byte(13), isDeferred, descriptors };
  }
  const end = Math.min(bytes.length, 8 + byte(7));
  for (let at = 8; at + 2 + byte(at + 1) <= end; at += 2 + byte(at + 1)) {
    descriptors.set(byte(at), bytes.subarray(at, at + 2 + byte(at + 1)));
  }
  return { key: byte(1) & 0xf, code: (byte(2) << 8) | byte(3), isDeferred, descriptors };
}

interface Answer {
  readonly status: number;
  readonly sense: Buffer;
}

/** The unit has not carried out the command, but may if it is sent again. */
export function mayPass({ status, sense }: Answer): boolean {
  if (status !== Status.checkCondition) {
    return status === Status.busy || status === Status.taskSetFull || status === Status.taskAborted;
  }
  const { key, code, isDeferred } = decodeSense(sense);
  if (isDeferred) return false;
  if (key === SenseKey.notReady) return code === SenseCode.becomingReady || code === SenseCode.changingAccessState;
  return key === SenseKey.unitAttention || key === SenseKey.aborted;
}

/** A unit attention for a loss of power or any kind of reset. */
export function isReset({ sense }: Answer): boolean {
  const { key, code } = decodeSense(sense);
  return key === SenseKey.unitAttention && code >> 8 === SenseCode.reset >> 8;
}

/** In the descriptor format. */
export function encodeSense(key: number, code: number, ...descriptors: Buffer[]): Buffer {
  const body = Buffer.concat(descriptors);
  return Buffer.concat([Buffer.of(0x72, key, code >> 8, code & 255, 0, 0, 0, body.length), body]);
}
