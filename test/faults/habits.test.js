/** The data checks, with default options, under each habit of src/sandbox/habits.ts. */
import { open } from 'node:fs/promises';
import t from 'tap';
import { checkData, MiB } from '../support/data-checks.js';
import { useMount } from '../support/mount.js';
import { startSandbox, useSandbox } from '../support/sandbox.js';

/**
 * A row has the sandbox's `habits`, its one `layout`, and any further `settings`. All data must take `path`, which is the
 * layout's kind if left out. `options` are further mount options. `also(t, { sandbox, mount })` checks what is peculiar
 * to the habit, where `mount()` gives a new mount.
 */
const ROWS = [
  { habits: ['disablesReportedMirror'], layout: { kind: 'flexfiles', stripes: 1, mirrors: 2 } },
  { habits: ['mdsHoldsNoData'], layout: { kind: 'flexfiles' } },
  { habits: ['mdsHoldsNoData'], layout: { kind: 'files' } },
  { habits: ['mdsHoldsNoData'], layout: { kind: 'block' } },
  { habits: ['refusesLargeIo'], layout: { kind: 'files' } },
  { habits: ['refusesLargeIo'], layout: { kind: 'flexfiles' } },
  { habits: ['refusesLargeIo'], layout: { kind: 'flexfiles', versions: ['4.2'] } },
  { habits: ['growsSlotsOnDemand'], layout: { kind: 'files', includesMds: true } },
  ...['block', 'scsi'].map((kind) => ({
    habits: [
      'givesUpOnRecalls',
      'reusesFreedBlocks',
      'cachesBlocks',
      'recallsUnderWrongType',
      'splitsExtentAtFileSize',
    ],
    layout: { kind, autoSnapshot: false },
  })),
  { habits: ['returnEndsUpload'], layout: { kind: 'files' } },
  { habits: ['returnEndsUpload'], layout: { kind: 'flexfiles' } },
  { habits: ['keepsChangingVerifier'], layout: { kind: 'files' } },
  {
    habits: ['cannotBindConnections', 'keepsClientIds', 'hidesSequenceId'],
    layout: { kind: 'files' },
    also: goesOnDirectly,
  },
];

/** After a lost connection and after a restart, a file that stayed open is written under a layout again. */
async function goesOnDirectly(t, { sandbox, mount }) {
  const file = await open((await mount()).path('kept open'), 'w');
  await sandbox.resetCounters();
  for (const [index, upset] of [sandbox.resetConnections, sandbox.restart].entries()) {
    await upset('mds');
    await file.write(Buffer.alloc(MiB, 1), 0, MiB, index * MiB);
    await file.sync();
  }
  await file.close();
  t.ok((await sandbox.readFile('kept open')).equals(Buffer.alloc(2 * MiB, 1)));
  t.equal((await sandbox.counters()).mds.written, 0, 'nothing went through the MDS');
}

for (const { habits, layout, settings, path = layout.kind, options = [], also } of ROWS)
  await t.test(`${habits.join(' and ')}: ${Object.values(layout).join(' ')}`, async (t) => {
    const sandbox = await useSandbox(t, { habits, layouts: [layout], ...settings });
    const mount = () => useMount(t, sandbox.source, [sandbox.mountOptions, options].flat());
    await checkData(t, { mount, sha256OnServer: sandbox.sha256, path, size: 2 * MiB + 123, steps: 30 });
    await also?.(t, { sandbox, mount });
    t.same(await sandbox.violations(), []);
  });

await t.rejects(startSandbox({ habits: ['sulks'] }), /no habit named sulks/);
