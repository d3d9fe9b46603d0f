/** The pipes in which read data waits. A pipe holds references to the kernel's pages, so nothing is copied into it. */
import { closeSync } from 'node:fs';
import { moverHelper } from '../native/movers.js';

/**
 * Each counts as 1 MiB against the 64 MiB that a user's pipes may have together, and beyond that the kernel gives the
 * user's other programs only tiny ones. So they are few, and are closed when idle.
 */
const MAX_PIPES = 20;
const IDLE_MS = 1000;

const idle: Pipe[] = [];
let count = 0;
/** The system refused one, so none is asked for until the next sweep. */
let isRefused = false;
let sweep: NodeJS.Timeout | undefined;
let wasUsed = false;

function closeIdleOnes(): void {
  if (!wasUsed) for (const pipe of idle.splice(0)) pipe.close();
  isRefused = wasUsed = false;
  if (count > 0) return;
  clearInterval(sweep);
  sweep = undefined;
}

export class Pipe {
  private constructor(
    readonly readEnd: number,
    readonly writeEnd: number,
  ) {}

  /** How many are in use: zero on an idle mount, or something leaks. */
  static get outstanding(): number {
    return count - idle.length;
  }

  /** An empty one, if one can be had. */
  static take(): Pipe | undefined {
    wasUsed = true;
    if (idle.length > 0 || count >= MAX_PIPES || isRefused) return idle.pop();
    sweep ??= setInterval(closeIdleOnes, IDLE_MS).unref();
    const ends = moverHelper()?.openPipe();
    isRefused = ends === undefined;
    if (ends === undefined) return undefined;
    count++;
    return new Pipe(...ends);
  }

  /** Only for one that is known to be empty. */
  giveBack(): void {
    idle.push(this);
  }

  close(): void {
    closeSync(this.readEnd);
    closeSync(this.writeEnd);
    count--;
  }
}
