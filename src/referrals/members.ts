/**
 * The names by which the kernel knows what lies beyond a junction. A member is one server's file system, which numbers its
 * own nodes. The mounted server's nodes keep their numbers, and every other gets one from FIRST_REFERRED on.
 *
 * Two junctions can lead to the same objects. A file then has one node, so that the kernel keeps one copy of its pages.
 * A directory has a node for each junction, because the kernel lets a directory have only one parent, and would move it.
 */
import { ErrnoError } from '../support/errors.js';
import type { KernelCaches, NodeId } from '../vfs/file-system.js';
import type { NfsFileSystem } from '../vfs/nfs-file-system.js';
import type { Junction } from './junction.js';

/** For nodes and for handles. A member never counts this far. */
export const FIRST_REFERRED = 2 ** 52;

/** No successor is told what these numbers stand for. Each starts higher, so that the kernel's old ones name nothing. */
export const firstReferredIn = (generation: number): number => FIRST_REFERRED + (generation % 2 ** 16) * 2 ** 36;

/** An object, as its own server's file system knows it. */
export interface Target {
  readonly member: Member;
  readonly inner: NodeId;
}

/** An object beyond a junction, as the kernel knows it. */
export interface Alias extends Target {
  readonly node: NodeId;
  /** The nearest junction on the way by which it was first reached. */
  readonly junction: Junction;
  references: number;
}

export class Member {
  /** The kernel's nodes for an object, by the way to it: any object that tells one of its aliases from the others. */
  readonly #nodesByInner = new Map<NodeId, Map<object, NodeId>>();
  #kernel: KernelCaches | undefined;

  constructor(
    readonly fileSystem: NfsFileSystem,
    readonly isMounted: boolean,
  ) {}

  /** Passes each invalidation on to all the kernel's nodes for the object. */
  attachKernel(kernel: KernelCaches): void {
    this.#kernel = kernel;
    const toAll = (inner: NodeId, send: (node: NodeId) => Promise<void>): Promise<void> =>
      this.isMounted && !this.hasAliases(inner)
        ? send(inner)
        : Promise.all(this.#nodesOf(inner).map(send)).then(() => {});
    this.fileSystem.attachKernel({
      invalidateStat: (inner) => toAll(inner, (node) => kernel.invalidateStat(node)),
      invalidateData: (inner) => toAll(inner, (node) => kernel.invalidateData(node)),
      raiseSize: (inner, size) => toAll(inner, (node) => kernel.raiseSize(node, size)),
      invalidateName: (inner, name) => toAll(inner, (node) => kernel.invalidateName(node, name)),
      get sparesNamesInUse() {
        return kernel.sparesNamesInUse;
      },
    });
  }

  hasAliases(inner: NodeId): boolean {
    return this.#nodesByInner.has(inner);
  }

  /** The kernel has changed a directory through `node`, and does not know that its other nodes are the same one. */
  noteChange(inner: NodeId, node: NodeId, name?: Buffer): void {
    for (const other of this.#nodesOf(inner).filter((candidate) => candidate !== node)) {
      void this.#kernel?.invalidateStat(other);
      if (name !== undefined) void this.#kernel?.invalidateName(other, name);
    }
  }

  nodeOf(inner: NodeId, way: object): NodeId | undefined {
    return this.#nodesByInner.get(inner)?.get(way);
  }

  addNode(inner: NodeId, way: object, node: NodeId): void {
    this.#nodesByInner.set(inner, (this.#nodesByInner.get(inner) ?? new Map()).set(way, node));
  }

  removeNode(inner: NodeId, way: object): void {
    const nodes = this.#nodesByInner.get(inner);
    if (nodes?.delete(way) && nodes.size === 0) this.#nodesByInner.delete(inner);
  }

  #nodesOf(inner: NodeId): NodeId[] {
    return [...(this.isMounted ? [inner] : []), ...(this.#nodesByInner.get(inner)?.values() ?? [])];
  }
}

/** The aliases that the kernel holds references to. Each reference stands for one to the inner node. */
export class Aliases {
  readonly #aliasesByNode = new Map<NodeId, Alias & { readonly way: object }>();
  #nextNode: NodeId;

  constructor(first: NodeId = FIRST_REFERRED) {
    this.#nextNode = first;
  }

  newNode(): NodeId {
    return this.#nextNode++;
  }

  get(node: NodeId): Alias {
    const alias = this.#aliasesByNode.get(node);
    if (alias === undefined) throw new ErrnoError('ESTALE', `node ${node} is not known`);
    return alias;
  }

  /** Takes over a reference to the inner node, and gives the kernel's node. */
  adopt({ member, inner }: Target, junction: Junction, isDirectory: boolean): NodeId {
    if (member.isMounted && !isDirectory) return inner;
    const way = isDirectory ? junction : member;
    const node = member.nodeOf(inner, way) ?? this.newNode();
    const alias = this.#aliasesByNode.get(node) ?? { member, inner, node, junction, way, references: 0 };
    if (alias.references++ === 0) {
      this.#aliasesByNode.set(node, alias);
      member.addNode(inner, way, node);
    }
    return node;
  }

  forget(node: NodeId, references: number): void {
    const alias = this.#aliasesByNode.get(node);
    if (alias === undefined) return;
    const given = Math.min(references, alias.references);
    alias.references -= given;
    if (alias.references === 0) {
      this.#aliasesByNode.delete(node);
      alias.member.removeNode(alias.inner, alias.way);
    }
    alias.member.fileSystem.forget(alias.inner, given);
  }
}
