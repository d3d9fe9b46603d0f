/**
 * What the files and the flexible file layouts share. The arithmetic runs from a data server's offset back to the
 * file's, the other way from a client's, so that one mistake cannot pass in both.
 */
import type { StatusName } from '../nfs4/wire/status.js';
import { type NetAddress, netAddressOf } from '../rpc/address.js';
import type { CallHandler } from '../rpc/connection.js';
import { type Range, RangeSet } from '../support/range.js';
import type { Call } from './nfs4/context.js';
import type { HeldLayout, Iomode, LayoutRequest, ProviderHost, SandboxFile } from './provider.js';
import { refuse } from './refusal.js';
import type { Server } from './server.js';

const MAX_SEGMENTS_PER_GRANT = 64;

export interface StripingOptions {
  readonly stripeUnit: number;
  /** The length of a segment. Each one starts its stripes one data server further on. */
  readonly segmentBytes: number;
  /** How many segments one LAYOUTGET gives, if it asks for that much. */
  readonly segmentsPerGrant: number;
  /** How many addresses each data server has. */
  readonly addresses: number;
}

export interface Pattern {
  readonly unit: number;
  readonly width: number;
  /** Where in the file stripe unit 0 starts, and which column has it. */
  readonly origin: number;
  readonly firstColumn: number;
}

export const columnAt = ({ unit, width, origin, firstColumn }: Pattern, offset: number): number =>
  (Math.floor((offset - origin) / unit) + firstColumn) % width;

/** Cuts a range wherever a unit ends. */
export function unitsOf({ start, end }: Range, unit: number, origin = 0): Range[] {
  const pieces: Range[] = [];
  for (let at = start; at < end; at = pieces.at(-1)?.end ?? end)
    pieces.push({ start: at, end: Math.min(end, origin + (Math.floor((at - origin) / unit) + 1) * unit) });
  return pieces;
}

/** Where in the file a byte of a densely packed column belongs (RFC 5661, section 13.4.4). */
export function unpacked({ unit, width, origin, firstColumn }: Pattern, column: number, offset: number): number {
  const unitsBefore = Math.floor(offset / unit) * width + ((column - firstColumn + width) % width);
  return origin + unitsBefore * unit + (offset % unit);
}

/** How many bytes of a densely packed column lie before `end` in the file. */
export function packedLength(pattern: Pattern, column: number, end: number): number {
  const { unit, width } = pattern;
  const reach = Math.max(0, end - unpacked(pattern, column, 0));
  return Math.floor(reach / (unit * width)) * unit + Math.min(unit, reach % (unit * width));
}

export function segmentRange({ segmentBytes }: StripingOptions, origin: number, index: number): Range {
  return { start: index === 0 ? origin : origin + index * segmentBytes, end: origin + (index + 1) * segmentBytes };
}

export const segmentAt = ({ segmentBytes }: StripingOptions, origin: number, offset: number): number =>
  Math.floor((offset - origin) / segmentBytes);

/** The numbers of the segments that answer a request. */
export function segmentsFor(options: StripingOptions, origin: number, request: LayoutRequest): number[] {
  if (request.start < origin) refuse('LAYOUTUNAVAILABLE');
  const first = segmentAt(options, origin, request.start);
  const indices = [first];
  for (let next = first + 1; ; next++) {
    const { start } = segmentRange(options, origin, next);
    if (start >= (indices.length < options.segmentsPerGrant ? request.end : request.minEnd)) return indices;
    if (indices.push(next) > MAX_SEGMENTS_PER_GRANT) refuse('BADLAYOUT');
  }
}

/** Whether the layouts hold all of a range, in one of these modes. */
export function holds(layouts: readonly HeldLayout[], range: Range, iomodes: readonly Iomode[]): boolean {
  const held = new RangeSet();
  for (const { segments } of layouts)
    for (const segment of segments) if (iomodes.includes(segment.iomode)) held.add(segment);
  return held.covers(range);
}

export async function listenOn(server: Server, handler: CallHandler, addresses: number): Promise<void> {
  while (server.endpoints.length < addresses) await server.listenRpc(handler);
}

export const pathsTo = (server: Server): NetAddress[] => server.endpoints.map(netAddressOf);

/** Refuses I/O, and holds it against the client unless it may not yet have known better. */
export class Referee {
  readonly #fenced = new WeakSet<SandboxFile>();

  constructor(private readonly host: ProviderHost) {}

  noteFence(file: SandboxFile): void {
    this.#fenced.add(file);
  }

  /** For I/O that no layout ever allowed. */
  wrong(call: Call, status: StatusName, what: string): never {
    this.host.violation(`${call.server.name}: ${what}`);
    return refuse(status);
  }

  /** For I/O that was allowed once. Its sender may have been fenced, or have given it up. */
  late(call: Call, file: SandboxFile, status: StatusName, what: string): never {
    return call.connection.isOpen && !this.#fenced.has(file) ? this.wrong(call, status, what) : refuse(status);
  }
}
