/** Large reads under Kerberos, beside the rate that the cipher alone would allow client and server on these cores. */
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { kerberosHelper } from '../../dist/native/kerberos.js';
import { AesTokens, libraryTokens } from '../../dist/rpc/gss/tokens.js';
import { MiB, writeSeededFile } from '../../test/support/data-checks.js';
import { cleanEnv } from '../../test/support/process.js';
import { alternate, ratioRow, sequentialIo } from '../measure.js';

const SIZE = Number(process.env.BENCH_KERBEROS_MIB ?? 512) * MiB;
const ROUNDS = 64;

/** The two ends of one context: the library's, which Ganesha uses, and ours. */
async function endsOfContext(lab) {
  const library = kerberosHelper();
  const context = library.gssContext();
  library.gssPrepare(context, `nfs@${lab.NFS_HOST}`, 'MEMORY:bench', lab.MACHINE_KEYTAB, '', false);
  library.gssStep(context, Buffer.alloc(0));
  const exported = library.gssExport(context);
  await library.gssImport(context, exported);
  return { server: await libraryTokens(exported), client: new AesTokens(library.gssKeys(context), 'acceptor') };
}

/** Gives the result of `work`, and adds its CPU seconds to `side`. */
function charge(side, work) {
  const before = process.cpuUsage();
  const result = work();
  const { user, system } = process.cpuUsage(before);
  side.seconds += (user + system) / 1e6;
  return result;
}

/** In MiB/s. The server can spread its share over the cores, but the client has one event loop. */
function cipherRate({ server, client }, flavor) {
  const [sending, receiving] = [{ seconds: 0 }, { seconds: 0 }];
  const data = Buffer.alloc(MiB, 1);
  for (let round = 0; round < ROUNDS; round++) {
    const token = charge(sending, () => (flavor === 'krb5p' ? server.wrap([data])[0] : server.sign([data])));
    const isGenuine = charge(receiving, () =>
      flavor === 'krb5p' ? client.unwrap(token) : client.verify([data], token),
    );
    if (!isGenuine) throw new Error('the two ends disagree');
  }
  const seconds = Math.max(receiving.seconds, (sending.seconds + receiving.seconds) / availableParallelism());
  return { value: ROUNDS / seconds };
}

export async function measure({ lab, pairs, scratch }) {
  cleanEnv.KRB5_CONFIG = process.env.KRB5_CONFIG = lab.KRB5_CONFIG;
  const input = join(scratch, 'input');
  await writeSeededFile(input, SIZE);
  const under = (flavor) => {
    const options = [`sec=${flavor}`, `keytab=${lab.MACHINE_KEYTAB}`];
    return sequentialIo({ source: lab.source, options, path: 'mds', input, size: SIZE });
  };
  await under('krb5').write();
  const ends = await endsOfContext(lab);

  const rows = [];
  for (const flavor of ['krb5i', 'krb5p']) {
    const samples = await alternate(pairs, [under(flavor).read, async () => cipherRate(ends, flavor)]);
    const work = `Cold ${SIZE / MiB} MiB read under ${flavor}`;
    rows.push(ratioRow({ work, baseline: 'the cipher alone', target: { atLeast: 0.7 } }, ...samples));
  }
  return rows;
}
