/**
 * The two records that each entry of a listing needs: its node and its name. They are stored straight into their cells,
 * and held as bare cells. With codecs and rows, keeping a listing would cost about twice as much. The bytes are as
 * records.ts declares them, and a test compares the two.
 */
import { type Cell, type Cells, HEADER_SIZE, offsetOf } from './cells.js';
import type { RecordOf } from './records.js';

const WORD = 2 ** 32;

export class ListedRecords {
  constructor(
    readonly cells: Cells,
    private readonly nodeKind: number,
    private readonly nameKind: number,
  ) {}

  addNode({ node, fileHandle, type, fileId, volume }: RecordOf<'nodes'>, mark: number): Cell {
    const tail = 12 + ((fileHandle.length + 3) & ~3);
    const length = tail + (fileId === undefined ? 12 : 20);
    const cell = this.cells.take(length);
    const { view, bytes } = this.cells.blockOf(cell);
    const at = offsetOf(cell) + HEADER_SIZE;
    view.setUint32(at + tail - 4, 0);
    view.setUint32(at, node / WORD);
    view.setUint32(at + 4, node);
    view.setUint32(at + 8, fileHandle.length);
    bytes.set(fileHandle, at + 12);
    view.setUint32(at + tail, type);
    view.setUint32(at + tail + 4, fileId === undefined ? 0 : 1);
    if (fileId !== undefined) view.setBigUint64(at + tail + 8, fileId);
    view.setUint32(at + length - 4, volume);
    return this.cells.seal(cell, this.nodeKind, length, mark, 0, 0);
  }

  /** With `replaced`, the record takes the place of that one, and its mark. */
  addName(parent: number, name: Buffer, node: number, replaced: Cell = 0): Cell {
    const tail = 12 + ((name.length + 3) & ~3);
    const cell = this.cells.take(tail + 8);
    const { view, bytes } = this.cells.blockOf(cell);
    const at = offsetOf(cell) + HEADER_SIZE;
    view.setUint32(at + tail - 4, 0);
    view.setUint32(at, parent / WORD);
    view.setUint32(at + 4, parent);
    view.setUint32(at + 8, name.length);
    bytes.set(name, at + 12);
    view.setUint32(at + tail, node / WORD);
    view.setUint32(at + tail + 4, node);
    const mark = replaced === 0 ? 0 : this.cells.mark(replaced, 0);
    return this.cells.seal(cell, this.nameKind, tail + 8, mark, 0, replaced);
  }
}
