/** The holder's side of protocol.ts. It never reads what it holds, and needs no privilege. */
import { closeSync, lstatSync, mkdirSync, rmSync } from 'node:fs';
import { dirname } from 'node:path';
import { ExitCode, messageOf, systemCodeOf, UserError } from '../../support/errors.js';
import type { Logger } from '../../support/log.js';
import { replaceByStopSign, uncoverGuard } from './ending.js';
import { closeAll, decodeEnding, type Ending, MAX_MESSAGE_BYTES, requireHelper } from './protocol.js';

/** With two descriptors each, and a third for a stopped sidecar's. Node raises the limit of 1024 to the hard one. */
const MAX_MOUNTS = 400;
const SWEEP_MS = 1000;

/** Applications wait while no daemon serves. Kubelet may pause for five minutes before it restarts a container. */
const PATIENCE_MS = 10 * 60_000;

interface Held {
  readonly identity: string;
  readonly descriptors: readonly [number, number];
  readonly heardAt: number;
}

/** A mount whose sidecar has stopped. */
interface Minded {
  readonly ending: Ending;
  readonly parent: number;
}

export class Holder {
  readonly #helper = requireHelper();
  readonly #heldByDevice = new Map<string, Held>();
  readonly #mindedByDevice = new Map<string, Minded>();
  /** One at a time, in the order in which they began. */
  #endings = Promise.resolve();
  #isClosing = false;

  constructor(private readonly log: Logger) {}

  /** Serves until the process ends. */
  listen(path: string): void {
    const socket = this.#bind(path);
    const message = Buffer.alloc(MAX_MESSAGE_BYTES);
    const receive = (): void => {
      const [length, ...descriptors] = this.#helper.receivePacket(socket, message);
      if (length >= 0) this.#obey(message.toString('latin1', 0, length), descriptors);
    };
    this.#helper.watchReadable(socket, receive);
    setInterval(() => this.#sweep(), SWEEP_MS);
  }

  /** Ends the mounts that were left with it. The others have their daemons, which will tell the next holder of them. */
  async close(): Promise<void> {
    this.#isClosing = true;
    for (const device of this.#mindedByDevice.keys()) this.#giveUp(device, 'the holder is stopping');
    await this.#endings;
  }

  /** Whoever can send to it can read a mount's data, so the socket is its owner's alone from the start. */
  #bind(path: string): number {
    const mask = process.umask(0o077);
    try {
      mkdirSync(dirname(path), { recursive: true });
      if (this.#isAbandoned(path)) rmSync(path);
      return this.#helper.openDatagramSocket(path, true);
    } catch (error) {
      const cause = `cannot listen on ${path}: ${systemCodeOf(error) ?? messageOf(error)}.`;
      throw new UserError(cause, 'Name one that is free, and that this user may open.', ExitCode.system);
    } finally {
      process.umask(mask);
    }
  }

  #isAbandoned(path: string): boolean {
    if (!lstatSync(path, { throwIfNoEntry: false })?.isSocket()) return false;
    try {
      closeSync(this.#helper.openDatagramSocket(path, false));
      return false;
    } catch (error) {
      return systemCodeOf(error) === 'ECONNREFUSED';
    }
  }

  #obey(message: string, descriptors: readonly number[]): void {
    const [verb, device = '', identity = '', ending] = message.split(' ');
    const [first, second] = descriptors;
    if (verb === 'mind' && first !== undefined && second !== undefined) {
      if (this.#mind(device, identity, ending, second)) this.#helper.sendPacket(first, Buffer.alloc(1));
      closeSync(first);
      return;
    }
    if (verb === 'hold' && first !== undefined && second !== undefined) {
      this.#hold(device, { identity, descriptors: [first, second], heardAt: performance.now() });
      return;
    }
    if (verb === 'give' && first !== undefined) this.#give(device, identity, first);
    if (verb === 'drop') this.#drop(device, 'its daemon has ended it');
    closeAll(descriptors);
  }

  #hold(device: string, held: Held): void {
    const earlier = this.#heldByDevice.get(device);
    if (earlier === undefined && this.#heldByDevice.size >= MAX_MOUNTS) {
      this.log.warn({ device, limit: MAX_MOUNTS }, 'too many mounts to hold another');
      closeAll(held.descriptors);
      return;
    }
    this.#heldByDevice.set(device, held);
    if (earlier === undefined) this.log.info({ device }, 'holding a mount');
    else closeAll(earlier.descriptors);
  }

  /** Takes `parent` over. */
  #mind(device: string, identity: string, word: string | undefined, parent: number): boolean {
    const isHeld = !this.#isClosing && this.#heldByDevice.get(device)?.identity === identity;
    const ending = isHeld && word !== undefined ? decodeEnding(word) : undefined;
    if (ending === undefined) {
      closeSync(parent);
      return isHeld && word === undefined;
    }
    this.#stopMinding(device);
    this.#mindedByDevice.set(device, { ending, parent });
    return true;
  }

  #stopMinding(device: string): void {
    const minded = this.#mindedByDevice.get(device);
    if (minded !== undefined) closeSync(minded.parent);
    this.#mindedByDevice.delete(device);
  }

  #give(device: string, identity: string, asker: number): void {
    // The kernel gives the number of a mount that has ended to the next one.
    this.#sweep();
    this.#stopMinding(device);
    if (this.#heldByDevice.get(device)?.identity !== identity) this.#drop(device, 'another mount is wanted there');
    this.#helper.sendPacket(asker, Buffer.alloc(1), ...(this.#heldByDevice.get(device)?.descriptors ?? []));
  }

  #sweep(): void {
    for (const [device, { descriptors, heardAt }] of this.#heldByDevice) {
      if (this.#helper.isBroken(descriptors[0])) this.#drop(device, 'it was unmounted');
      else if (performance.now() - heardAt > PATIENCE_MS) this.#giveUp(device, 'no daemon has come back for it');
    }
  }

  #giveUp(device: string, reason: string): void {
    const [held, minded] = [this.#heldByDevice.get(device), this.#mindedByDevice.get(device)];
    if (held === undefined || minded === undefined) return void this.#drop(device, reason);
    this.#heldByDevice.delete(device);
    this.#mindedByDevice.delete(device);
    const { ending, parent } = minded;
    const warn = (error: unknown): void =>
      this.log.warn({ mount: ending.mountPoint, reason: messageOf(error) }, 'a dead mount stays until it is unmounted');
    this.#endings = this.#endings.then(async () => {
      await uncoverGuard(device, ending).catch(warn);
      closeAll(held.descriptors);
      if (ending.wantsStopSign) await replaceByStopSign(parent, ending).catch(warn);
      closeSync(parent);
      this.log.info({ device, reason }, 'let go of a mount');
    });
  }

  #drop(device: string, reason: string): void {
    this.#stopMinding(device);
    const held = this.#heldByDevice.get(device);
    if (held === undefined) return;
    this.#heldByDevice.delete(device);
    closeAll(held.descriptors);
    this.log.info({ device, reason }, 'let go of a mount');
  }
}
