/** A jump of the wall clock smaller than this is rounding or slewing, not a suspend. */
const SUSPEND_THRESHOLD_MS = 100;

let lastSkew = Date.now() - performance.now();
let suspendedMs = 0;

/**
 * Milliseconds on a clock that never goes back and keeps running through a suspend, as a lease does.
 * A forward step of the wall clock counts as a suspend, which can only end a lease early.
 */
export function now(): number {
  const monotonic = performance.now();
  const skew = Date.now() - monotonic;
  if (skew - lastSkew > SUSPEND_THRESHOLD_MS) suspendedMs += skew - lastSkew;
  lastSkew = skew;
  return monotonic + suspendedMs;
}
