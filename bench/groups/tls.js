/** Through the MDS over TLS, beside what the cipher allows: a bare TLS stream between two processes on the same cores. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { MiB, writeSeededFile } from '../../test/support/data-checks.js';
import { run } from '../../test/support/process.js';
import { bareReads } from '../bare-reads.js';
import { alternate, ratioRow, sequentialIo } from '../measure.js';

const STREAM = join(import.meta.dirname, '../tls-stream.js');
const SIZE = Number(process.env.BENCH_TLS_MIB ?? 512) * MiB;

export async function measure({ lab, pairs, scratch }) {
  const input = join(scratch, 'input');
  await writeSeededFile(input, SIZE);
  const options = [`xprtsec=tls,cafile=${lab.TLS_CA}`];
  const ours = sequentialIo({ source: lab.source, options, path: 'mds', input, size: SIZE });
  await ours.write();

  const bareStream = async () => {
    const sender = spawn(process.execPath, [STREAM, 'send', lab.TLS_CERT, lab.TLS_KEY, String(SIZE)]);
    const [port] = await once(sender.stdout, 'data');
    const seconds = await run(process.execPath, [STREAM, 'take', lab.TLS_CA, String(port).trim()]);
    return { value: SIZE / MiB / Number(seconds) };
  };
  const [mounted, stream, bare] = await alternate(pairs, [ours.read, bareStream, () => bareReads(lab, 'big', SIZE)]);
  const baseline = 'a bare TLS stream';
  return [
    ratioRow({ work: `Cold ${SIZE / MiB} MiB read over TLS`, baseline, target: { atLeast: 0.7 } }, mounted, stream),
    ratioRow({ work: 'Bare READs from the same server, with no mount', baseline }, bare, stream),
  ];
}
