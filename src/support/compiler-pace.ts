/**
 * Sets how soon V8 optimises code. Node 20 does so after so few runs that a stream's first GiB pays for compiling code
 * that runs once a MiB. Small calls do gain from it. Later versions of V8 count differently, and do not have this flag.
 */
import { setFlagsFromString } from 'node:v8';

const TICKS = { slow: 24, usual: 3 };
/** A ninth of V8's own limit. Compiling then takes a third less of the core that the application or the server needs. */
const MOST_INLINED_BYTES = 100;
const SMALL_CALLS_WORTH_COMPILING = 500;

let smallCallsLeft = 0;

export function optimiseLater(): void {
  if (!process.versions.v8.startsWith('11.3.')) return;
  setFlagsFromString(`--ticks-before-optimization=${TICKS.slow}`);
  setFlagsFromString(`--max-inlined-bytecode-size-cumulative=${MOST_INLINED_BYTES}`);
  smallCallsLeft = SMALL_CALLS_WORTH_COMPILING;
}

/** Many of these undo `optimiseLater`. */
export function noteSmallCall(): void {
  if (smallCallsLeft > 0 && --smallCallsLeft === 0) setFlagsFromString(`--ticks-before-optimization=${TICKS.usual}`);
}
