import { connect, type Socket } from 'node:net';
import { discardOnClose } from '../../handover/sockets.js';
import { type Deferred, deferred, ignore } from '../../support/async.js';
import { messageOf, systemCodeOf } from '../../support/errors.js';
import { StorageError } from '../disk.js';
import { formatPortal, type Portal } from './address.js';
import { encodePdu, fieldOf, isBefore, NO_DATA, type Pdu, setFields, successor } from './wire/pdu.js';
import { PduReader, type PduSink } from './wire/pdu-reader.js';
import { WriteGuard } from './write-guard.js';

/** Only a host that is there, and has heard us, can cause these. */
const PEER_ERRORS = new Set(['ECONNREFUSED', 'ECONNRESET', 'EPIPE']);

const WRITE_EXPIRED = 'a write was withdrawn, because its layout could no longer be trusted';

export const HUNG_UP = 'the target closed the connection';

/** A connection has ended or could not be made. Another may do better. */
export class LinkLost extends StorageError {
  constructor(
    message: string,
    /** The target's side said so, as opposed to staying silent. */
    readonly isByTarget = false,
  ) {
    super('unreachable', message);
  }
}

export interface ChannelListener extends PduSink {
  /** Everything sent so far has gone to the kernel. */
  drained(): void;
  /** Called once. The socket touches no buffer after this. */
  ended(error: LinkLost): void;
}

/** One TCP connection to a portal, with its digests and sequence numbers (RFC 7143, section 4.2.2). */
export class Channel {
  readonly name: string;
  readonly reader: PduReader;
  /** Takes over from `exchange` in the full feature phase. */
  listener: ChannelListener | undefined;
  readonly guard = new WriteGuard(
    () => (this.#socket as unknown as { _handle: { fd: number } })._handle.fd,
    () => this.end(WRITE_EXPIRED),
  );
  /** The guard has ended the connection, and nothing was wrong with the target. */
  hasExpired = false;
  /** What the portal's name has led to, once the connection is made. */
  address: string | undefined;
  readonly #socket: Socket;
  #cmdSN = 1;
  #maxCmdSN = 0;
  #expStatSN = 0;
  #awaited: Deferred<Pdu> | undefined;
  #error: LinkLost | undefined;

  constructor(portal: Portal) {
    this.name = formatPortal(portal);
    this.reader = new PduReader({
      place: (header, length) => (this.isOpen ? this.listener?.place(header, length) : undefined),
      receive: (pdu) => this.#receive(pdu),
    });
    const onread = { buffer: () => this.reader.nextBuffer(), callback: (length: number) => this.#read(length) };
    this.#socket = connect({ host: portal.host, port: portal.port, noDelay: true, onread })
      .on('connect', () => {
        this.address = this.#socket.remoteAddress;
        discardOnClose(this.#socket);
      })
      .on('end', () => this.end(HUNG_UP, true))
      .on('error', (error) =>
        this.end(systemCodeOf(error) ?? error.message, PEER_ERRORS.has(systemCodeOf(error) ?? '')),
      );
  }

  get isOpen(): boolean {
    return this.#error === undefined;
  }

  /** What is sent now goes straight to the kernel. */
  get isDrained(): boolean {
    return this.#socket.writableLength === 0;
  }

  get isWindowOpen(): boolean {
    return !isBefore(this.#maxCmdSN, this.#cmdSN);
  }

  /** Gives a request its sequence numbers. One that is not immediate takes a place in the window. */
  number(header: Buffer, isImmediate: boolean): Buffer {
    setFields(header, { cmdSN: this.#cmdSN });
    if (!isImmediate) this.#cmdSN = successor(this.#cmdSN);
    return header;
  }

  /** For a PDU that uses up a status number. */
  acknowledge(header: Buffer): void {
    this.#expStatSN = successor(fieldOf(header, 'statSN'));
  }

  /** `sent` is called when the socket no longer needs the buffers. */
  send(pdus: readonly Pdu[], sent: () => void = ignore): void {
    if (!this.isOpen) return;
    const pieces = pdus.flatMap(({ header, data }) =>
      encodePdu(setFields(header, { expStatSN: this.#expStatSN }), data, this.reader.digests),
    );
    const written = (): void => {
      sent();
      if (this.isOpen && this.isDrained) this.listener?.drained();
    };
    this.#socket.cork();
    for (const [index, piece] of pieces.entries())
      this.#socket.write(piece, index === pieces.length - 1 ? written : undefined);
    this.#socket.uncork();
  }

  /** One immediate request and its answer, for the phases that have one at a time. */
  async exchange(header: Buffer, data: Buffer = NO_DATA): Promise<Pdu> {
    if (this.#error !== undefined) throw this.#error;
    this.#awaited = deferred();
    this.send([{ header: this.number(header, true), data }]);
    return this.#awaited.promise;
  }

  /** A reset, unlike a close, also discards what the kernel has not sent yet. */
  end(why: string, isByTarget = false): void {
    if (this.#error !== undefined) return;
    this.hasExpired = this.guard.close();
    const message = `no connection to the iSCSI target at ${this.name}: ${this.hasExpired ? WRITE_EXPIRED : why}`;
    this.#error = new LinkLost(message, isByTarget && !this.hasExpired);
    if (!this.#socket.connecting && !this.#socket.destroyed) this.#socket.resetAndDestroy();
    this.#socket.destroy();
    this.#awaited?.reject(this.#error);
    this.listener?.ended(this.#error);
  }

  #read(length: number): boolean {
    try {
      this.reader.received(length);
    } catch (error) {
      this.end(messageOf(error));
    }
    return this.isOpen;
  }

  #receive(pdu: Pdu): void {
    if (!this.isOpen) return;
    const maxCmdSN = fieldOf(pdu.header, 'maxCmdSN');
    const isSound = !isBefore(successor(maxCmdSN), fieldOf(pdu.header, 'expCmdSN'));
    if (isSound && isBefore(this.#maxCmdSN, maxCmdSN)) this.#maxCmdSN = maxCmdSN;
    if (this.listener !== undefined) {
      this.listener.receive(pdu);
      return;
    }
    // Between the last login response and the listener, a ping would be lost; the target sends another.
    if (this.#awaited === undefined) return;
    this.acknowledge(pdu.header);
    this.#awaited.resolve(pdu);
    this.#awaited = undefined;
  }
}
