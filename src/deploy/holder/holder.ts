/** The holder's side of protocol.ts. It never reads what it holds, and needs no privilege. */
import { closeSync, lstatSync, mkdirSync, rmSync } from 'node:fs';
import { dirname } from 'node:path';
import { ExitCode, messageOf, systemCodeOf, UserError } from '../../support/errors.js';
import type { Logger } from '../../support/log.js';
import { closeAll, MAX_MESSAGE_BYTES, requireHelper } from './protocol.js';

/** With two descriptors each, well within the usual limit of 1024. */
const MAX_MOUNTS = 400;
const SWEEP_MS = 1000;

/** Applications wait while no daemon serves. Kubelet may pause for five minutes before it restarts a container. */
const PATIENCE_MS = 10 * 60_000;

interface Held {
  readonly identity: string;
  readonly descriptors: readonly [number, number];
  readonly heardAt: number;
}

export class Holder {
  readonly #helper = requireHelper();
  readonly #heldByDevice = new Map<string, Held>();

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
    const [verb, device = '', identity = ''] = message.split(' ');
    const [first, second] = descriptors;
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

  #give(device: string, identity: string, asker: number): void {
    // The kernel gives the number of a mount that has ended to the next one.
    this.#sweep();
    if (this.#heldByDevice.get(device)?.identity !== identity) this.#drop(device, 'another mount is wanted there');
    this.#helper.sendPacket(asker, Buffer.alloc(1), ...(this.#heldByDevice.get(device)?.descriptors ?? []));
  }

  #sweep(): void {
    for (const [device, { descriptors, heardAt }] of this.#heldByDevice) {
      if (this.#helper.isBroken(descriptors[0])) this.#drop(device, 'it was unmounted');
      else if (performance.now() - heardAt > PATIENCE_MS) this.#drop(device, 'no daemon has come back for it');
    }
  }

  #drop(device: string, reason: string): void {
    const held = this.#heldByDevice.get(device);
    if (held === undefined) return;
    this.#heldByDevice.delete(device);
    closeAll(held.descriptors);
    this.log.info({ device, reason }, 'let go of a mount');
  }
}
