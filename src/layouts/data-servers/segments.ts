import { DirectIoError, type Iomode } from '../../pnfs/driver.js';
import { firstIndex, type Range } from '../../support/range.js';
import { type StripePattern, type StripePiece, stripePiecesOf } from './pieces.js';

export interface HeldSegment extends Range {
  readonly iomode: Iomode;
}

export interface Span<S> extends Range {
  readonly segment: S;
}

export interface SegmentPart<S> {
  readonly segment: S;
  readonly offset: number;
  readonly bytes: Buffer;
}

/** The most that one LAYOUTGET can bring. With more, the layout is given back and begun afresh. */
const MAX_SEGMENTS = 4096;

/** The segments of one layout. Where they overlap, the newest counts. */
export class Segments<S extends HeldSegment> {
  #spansByIomode: Record<Iomode | 'any', readonly Span<S>[]> = { read: [], write: [], any: [] };
  #count = 0;

  add(segment: S): void {
    if (++this.#count > MAX_SEGMENTS) throw new DirectIoError('stale', `a layout has over ${MAX_SEGMENTS} segments`);
    for (const key of [segment.iomode, 'any'] as const)
      this.#spansByIomode[key] = laidOver(this.#spansByIomode[key], segment);
  }

  /** In file order, with no overlaps. */
  spans(iomode: Iomode | 'any'): readonly Span<S>[] {
    return this.#spansByIomode[iomode];
  }

  /** Cuts an I/O where segments meet. Undefined unless segments of that iomode cover all of it. */
  tryParts(iomode: Iomode | 'any', offset: number, whole: Buffer): SegmentPart<S>[] | undefined {
    const spans = this.spans(iomode);
    const parts: SegmentPart<S>[] = [];
    const end = offset + whole.length;
    for (let at = offset, index = firstIndex(spans, (span) => span.end > offset); at < end; index++) {
      const span = spans[index];
      if (span === undefined || span.start > at) return undefined;
      const partEnd = Math.min(end, span.end);
      parts.push({ segment: span.segment, offset: at, bytes: whole.subarray(at - offset, partEnd - offset) });
      at = partEnd;
    }
    return parts;
  }

  parts(iomode: Iomode | 'any', offset: number, whole: Buffer): SegmentPart<S>[] {
    const parts = this.tryParts(iomode, offset, whole);
    if (parts === undefined) throw new DirectIoError('stale', 'the layout does not cover the I/O');
    return parts;
  }
}

export function* stripePiecesIn<S extends { readonly pattern: StripePattern }>(
  parts: readonly SegmentPart<S>[],
): Generator<{ segment: S; piece: StripePiece }> {
  for (const { segment, offset, bytes } of parts) {
    for (const piece of stripePiecesOf(segment.pattern, offset, bytes)) yield { segment, piece };
  }
}

function laidOver<S extends Range>(spans: readonly Span<S>[], segment: S): Span<S>[] {
  const { start, end } = segment;
  const before = spans
    .filter((span) => span.start < start)
    .map((span) => ({ ...span, end: Math.min(span.end, start) }));
  const after = spans.filter((span) => span.end > end).map((span) => ({ ...span, start: Math.max(span.start, end) }));
  return [...before, { start, end, segment }, ...after];
}
