/**
 * The program of an agent: a process that becomes one user, and makes Kerberos contexts with that user's tickets.
 *
 * Keyrings and KCM give tickets only to their owner's uid, and the library waits for a KDC with no way to stop it. So
 * it runs here, where it has no more rights than its user, holds up nobody else, and can be killed.
 */
import { lookupService } from 'node:dns/promises';
import { isIP } from 'node:net';
import { type ContextKeys, type KerberosHelper, kerberosHelper, type LibraryContext } from '../../native/kerberos.js';
import { messageOf } from '../../support/errors.js';
import { isAesType } from './aes.js';
import { faultOf, KerberosError, type KerberosFault } from './errors.js';
import { keytabSources, type TicketSource, userSources } from './ticket-sources.js';

export type AgentRequest = { readonly id: number } & (
  | { readonly kind: 'begin'; readonly host: string; readonly keytab: string | undefined }
  | { readonly kind: 'finish'; readonly token: Buffer }
  | { readonly kind: 'abandon' }
);

export interface AgentAnswers {
  readonly begin: { readonly token: Buffer };
  readonly finish: { readonly principal: string; readonly seconds: number; readonly secret: ContextKeys | Buffer };
}

export type AgentReply =
  { readonly answer: AgentAnswers[keyof AgentAnswers] } | { readonly fault: KerberosFault; readonly message: string };

/** A ticket with no more than this left would end while its first calls were under way. */
const LEAST_SECONDS = 2;

const [uid = -1, gid = -1] = process.argv.slice(2).map(Number);
const unfinishedById = new Map<number, LibraryContext>();

function loadLibrary(): KerberosHelper {
  try {
    return kerberosHelper();
  } catch (error) {
    throw new KerberosError('noLibrary', `the Kerberos library cannot be loaded (${messageOf(error)})`);
  }
}

function becomeUser(library: KerberosHelper): void {
  if (process.geteuid?.() === uid) return;
  try {
    library.leaveSessionKeyring();
    process.setgroups?.([]);
    process.setgid?.(gid);
    process.setuid?.(uid);
  } catch (error) {
    throw new KerberosError('noTicket', `the tickets of uid ${uid} are out of reach (${messageOf(error)})`);
  }
}

function asKerberosError(error: unknown, otherwise: KerberosFault = 'failed'): KerberosError {
  if (error instanceof KerberosError) return error;
  const { major = 0, minor = 0 } = error as { major?: number; minor?: number };
  return new KerberosError(faultOf(major, minor) ?? otherwise, messageOf(error));
}

function beginFrom(library: KerberosHelper, id: number, host: string, source: TicketSource): Buffer {
  const requireOurs = (): void => {
    if (!source.isOurs()) throw new KerberosError('noTicket', `its ticket cache does not belong to uid ${uid}`);
  };
  requireOurs();
  const context = library.gssContext();
  library.gssPrepare(context, `nfs@${host}`, source.cache, source.keytab, source.principal, true);
  const { token, seconds } = library.gssStep(context, Buffer.alloc(0));
  requireOurs();
  if (seconds <= LEAST_SECONDS) throw new KerberosError('expired', 'Ticket expired');
  unfinishedById.set(id, context);
  return token;
}

/** Of several failures, that of a cache with a live ticket says most, and that of an empty one least. */
const weightOf = ({ code }: KerberosError): number => ['expired', 'noTicket'].indexOf(code);

async function begin(library: KerberosHelper, id: number, host: string, keytab: string | undefined): Promise<Buffer> {
  const failures: KerberosError[] = [];
  for (const source of keytab === undefined ? userSources(library, uid) : keytabSources(library, keytab)) {
    try {
      return beginFrom(library, id, host, source);
    } catch (error) {
      const failure = asKerberosError(error, keytab === undefined ? 'failed' : 'badKeytab');
      const isUseless = keytab !== undefined && (failure.code === 'noTicket' || failure.code === 'badKeytab');
      const why = `the keytab ${keytab} gets no ticket for ${source.principal} (${failure.message})`;
      failures.push(isUseless ? new KerberosError('badKeytab', why) : failure);
    }
  }
  const [failure] = failures.sort((a, b) => weightOf(a) - weightOf(b));
  if (failure?.code !== 'unknownService' || isIP(host) === 0) throw failure;
  // A layout gives only the address of a data server. As rpc.gssd does, ask for its name.
  const name = (await lookupService(host, 0).catch(() => undefined))?.hostname ?? host;
  if (isIP(name) !== 0) throw failure;
  return begin(library, id, name, keytab);
}

async function finish(library: KerberosHelper, id: number, token: Buffer): Promise<AgentAnswers['finish']> {
  const context = unfinishedById.get(id);
  unfinishedById.delete(id);
  if (context === undefined) throw new Error('the exchange with the server was interrupted');
  const { isComplete, seconds } = library.gssStep(context, token);
  if (!isComplete) throw new KerberosError('rejected', 'the server did not prove who it is');
  const principal = library.gssPrincipal(context).toString();
  // Only the keys tell their type, and taking them uses a context up. So they are taken from a copy.
  const exported = library.gssExport(context);
  const copy = library.gssContext();
  await library.gssImport(copy, exported);
  const keys = library.gssKeys(copy);
  return { principal, seconds, secret: keys !== undefined && isAesType(keys.type) ? keys : exported };
}

async function serve(request: Exclude<AgentRequest, { kind: 'abandon' }>): Promise<AgentReply> {
  try {
    const library = loadLibrary();
    becomeUser(library);
    if (request.kind === 'finish') return { answer: await finish(library, request.id, request.token) };
    return { answer: { token: await begin(library, request.id, request.host, request.keytab) } };
  } catch (error) {
    const { code, message } = asKerberosError(error, request.kind === 'finish' ? 'rejected' : 'failed');
    return { fault: code, message };
  }
}

// Its user may signal this process, and SIGUSR1 would otherwise open Node's debugger.
process.on('SIGUSR1', () => {});
process.on('disconnect', () => process.exit());
process.on('message', async (request: AgentRequest) => {
  if (request.kind === 'abandon') unfinishedById.delete(request.id);
  else process.send?.(await serve(request));
});
