import t from 'tap';
import { BUCKET_BOUNDS_MS, LatencyHistogram } from '../dist/support/latency.js';

t.test('percentiles are right to a tenth, and buckets exactly', async (t) => {
  const histogram = new LatencyHistogram();
  const durations = Array.from({ length: 1000 }, (_, index) => (index + 1) / 10);
  for (const ms of durations) histogram.record(ms);
  const { medianMs, p99Ms, buckets } = histogram.summary();
  t.ok(Math.abs(medianMs / 50 - 1) < 0.1 && Math.abs(p99Ms / 99 - 1) < 0.1);
  t.strictSame(
    buckets,
    [...BUCKET_BOUNDS_MS, Infinity].map((bound) => durations.filter((ms) => ms <= bound).length),
  );
});

t.test('no duration falls outside', async (t) => {
  const histogram = new LatencyHistogram();
  t.match(histogram.summary(), { medianMs: 0, p99Ms: 0 });
  for (const ms of [0, 1e-9, 1e12]) histogram.record(ms);
  t.strictSame(histogram.summary().buckets, [...BUCKET_BOUNDS_MS.map(() => 2), 3]);
});
