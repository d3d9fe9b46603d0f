/** Against the sandbox: how throughput grows with data servers, and how well latency is hidden. */
import { join } from 'node:path';
import { MiB, writeSeededFile } from '../../test/support/data-checks.js';
import { startSandbox } from '../../test/support/sandbox.js';
import { alternate, ratioRow, sequentialIo } from '../measure.js';

/** Low enough that two cores can drive eight servers and the client at once. */
const SERVER_RATE = 20;
const LINK_RATE = 200;
const LINK_DELAY_MS = 10;
const SECONDS_A_SAMPLE = 3;

export async function measure({ pairs, scratch }) {
  const input = join(scratch, 'input');
  await writeSeededFile(input, LINK_RATE * SECONDS_A_SAMPLE * MiB);
  const sandboxes = [];

  async function cluster(stripes, rate, delayMs = 0) {
    const sandbox = await startSandbox({ layouts: [{ kind: 'flexfiles', stripes }] });
    sandboxes.push(sandbox);
    await sandbox.limitRate(
      Array.from({ length: stripes }, (_, index) => `ds${index}`),
      rate * MiB,
    );
    await sandbox.delay('*', delayMs);
    const size = stripes * rate * SECONDS_A_SAMPLE * MiB;
    return sequentialIo({ source: sandbox.source, options: sandbox.mountOptions, path: 'flexfiles', input, size });
  }

  try {
    const clusters = [
      await cluster(1, SERVER_RATE),
      await cluster(4, SERVER_RATE),
      await cluster(8, SERVER_RATE),
      await cluster(1, LINK_RATE, LINK_DELAY_MS),
    ];
    const rows = [];
    for (const verb of ['write', 'read']) {
      const [one, four, eight, distant] = await alternate(
        pairs,
        clusters.map((sides) => sides[verb]),
      );
      const link = distant.map(() => ({ value: LINK_RATE }));
      rows.push(
        ratioRow(
          { work: `Sequential ${verb}, 4 data servers`, baseline: 'one server', target: { atLeast: 3.8 } },
          four,
          one,
        ),
        ratioRow(
          { work: `Sequential ${verb}, 8 data servers`, baseline: 'one server', target: { atLeast: 7 } },
          eight,
          one,
        ),
        ratioRow(
          {
            work: `Sequential ${verb}, ${LINK_DELAY_MS} ms a reply`,
            baseline: 'the rate limit',
            target: { atLeast: 0.9 },
          },
          distant,
          link,
        ),
      );
    }
    return rows;
  } finally {
    await Promise.all(sandboxes.map((sandbox) => sandbox.stop()));
  }
}
