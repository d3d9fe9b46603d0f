/** The view of native-helpers/notify.c. */
export interface NotifyHelper {
  /** Never blocks. `address` is a path, or an abstract name that starts with a zero byte. */
  sendDatagram(address: Buffer, message: Buffer): number;
}
