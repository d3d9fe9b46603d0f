/**
 * The names by which the kernel knows what lies beyond a junction. A member is one server's file system, which numbers its
 * own nodes. The mounted server's nodes keep their numbers, and every other gets one from FIRST_REFERRED on.
 *
 * Two junctions can lead to the same objects. A file then has one node, so that the kernel keeps one copy of its pages.
 * A directory has a node for each junction, because the kernel lets a directory have only one parent, and would move it.
 */
import type { Ledger, RowOf } from '../handover/ledger.js';
import { ErrnoError } from '../support/errors.js';
import type { KernelCaches, NodeId } from '../vfs/file-system.js';
import { type Expected, type MemberFileSystem, WaitingRoom } from './waiting-room.js';

/** For nodes and for handles. A member never counts this far. */
export const FIRST_REFERRED = 2 ** 52;

/** Each daemon starts higher, since state of version 1 does not say which of these numbers the kernel has. */
export const firstReferredIn = (ledger: Ledger | undefined): number =>
  FIRST_REFERRED + ((ledger?.arena.generation ?? 0) % 2 ** 16) * 2 ** 36;

/** The number of the server behind each node beyond a junction, as an earlier daemon has left them. */
export function serversByNodeIn({ aliases, junctions }: Ledger): Map<NodeId, number | undefined> {
  return new Map([
    ...aliases.peekInherited().map(({ node, server }) => [node, server] as const),
    ...junctions.peekInherited().map(({ node, target }) => [node, target?.server] as const),
  ]);
}

/** A junction, as what lies beyond it knows it. A file can outlast the one through which it was found. */
export interface Passage {
  readonly node: NodeId;
  /** From the root of the mount. */
  readonly path: string;
}

/** What the numbers in an earlier daemon's records stand for. */
export interface Bearings {
  member(server: number): Member;
  passage(node: NodeId): Passage;
}

/** An object, as its own server's file system knows it. */
export interface Target {
  readonly member: Member;
  readonly inner: NodeId;
}

/** An object beyond a junction, as the kernel knows it. */
export interface Alias extends Target {
  readonly node: NodeId;
  /** The nearest junction on the way by which it was first reached. */
  readonly junction: Passage;
  references: number;
}

export class Member {
  /** The kernel's nodes for an object, by the way to it: any object that tells one of its aliases from the others. */
  readonly #nodesByInner = new Map<NodeId, Map<object, NodeId>>();
  #kernel: KernelCaches | undefined;
  #fileSystem: MemberFileSystem;

  /** `number` is the server's in the shared state. */
  constructor(
    readonly number: number,
    found: MemberFileSystem | Expected,
  ) {
    const open = (fileSystem: MemberFileSystem): void => {
      this.#fileSystem = fileSystem;
    };
    this.#fileSystem = 'arrival' in found ? new WaitingRoom(found, open).standIn : found;
  }

  /** Ask for each call: it may be a stand-in. */
  get fileSystem(): MemberFileSystem {
    return this.#fileSystem;
  }

  get isMounted(): boolean {
    return this.number === 0;
  }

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

interface KeptAlias extends Alias {
  readonly way: object;
  readonly row: RowOf<'aliases'> | undefined;
}

/** The aliases that the kernel holds references to. Each reference stands for one to the inner node. */
export class Aliases {
  readonly #aliasesByNode = new Map<NodeId, KeptAlias>();
  #nextNode: NodeId;

  constructor(private readonly ledger: Ledger | undefined) {
    this.#nextNode = firstReferredIn(ledger);
  }

  inherit(bearings: Bearings): void {
    for (const row of this.ledger?.aliases.takeInherited() ?? []) {
      const { node, server, inner, junction: passage, isDirectory } = row.value;
      const [member, junction] = [bearings.member(server), bearings.passage(passage)];
      this.reserve(node);
      this.#add({ member, inner, node, junction, way: isDirectory ? junction : member, references: row.mark, row });
    }
  }

  /** For a node of an earlier daemon's. */
  reserve(node: NodeId): void {
    this.#nextNode = Math.max(this.#nextNode, node + 1);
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
  adopt({ member, inner }: Target, junction: Passage, isDirectory: boolean): NodeId {
    if (member.isMounted && !isDirectory) return inner;
    const way = isDirectory ? junction : member;
    const node = member.nodeOf(inner, way) ?? this.newNode();
    const known = this.#aliasesByNode.get(node);
    if (known === undefined) {
      const row = this.ledger?.aliases.add(
        { node, server: member.number, inner, junction: junction.node, isDirectory },
        1,
      );
      this.#add({ member, inner, node, junction, way, references: 1, row });
    } else count(known, 1);
    return node;
  }

  forget(node: NodeId, references: number): void {
    const alias = this.#aliasesByNode.get(node);
    if (alias === undefined) return;
    const given = Math.min(references, alias.references);
    count(alias, -given);
    if (alias.references === 0) {
      alias.row?.remove();
      this.#aliasesByNode.delete(node);
      alias.member.removeNode(alias.inner, alias.way);
    }
    alias.member.fileSystem.forget(alias.inner, given);
  }

  #add(alias: KeptAlias): void {
    this.#aliasesByNode.set(alias.node, alias);
    alias.member.addNode(alias.inner, alias.way, alias.node);
  }
}

function count(alias: KeptAlias, change: number): void {
  alias.references += change;
  if (alias.row !== undefined) alias.row.mark = alias.references;
}
