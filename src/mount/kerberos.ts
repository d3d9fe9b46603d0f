/** Kerberos for a mount: which flavour each try starts with, and its failures in words for a person. */
import { hasStatus } from '../nfs4/errors.js';
import type { Security } from '../nfs4/link.js';
import { RpcError } from '../rpc/errors.js';
import { KerberosError, wordsFor } from '../rpc/gss/errors.js';
import { DEFAULT_KEYTAB, Tickets } from '../rpc/gss/tickets.js';
import type { Credential } from '../rpc/message.js';
import { FLAVORS, type FlavorName } from '../rpc/protection.js';
import { ExitCode, UserError } from '../support/errors.js';
import { ServerUnavailable } from './explain.js';
import type { MountOptions } from './options/settings.js';
import type { Source } from './source.js';

const isFlavorRefusal = (error: unknown): boolean =>
  hasStatus(error, 'WRONGSEC') || (error instanceof RpcError && error.code === 'auth');

/**
 * The tries at opening one export. Without `sec=`, the first is AUTH_SYS, and Kerberos is not touched unless the server
 * refuses that. With a list, the first is its first.
 */
export class Negotiation {
  readonly #tickets: Tickets;
  readonly #tried = new Set<FlavorName>();
  #flavor: FlavorName;
  #firstRefusal: unknown;
  #kerberosFailure: KerberosError | undefined;
  #offered: readonly FlavorName[] | undefined;

  constructor(
    private readonly source: Source,
    private readonly options: MountOptions,
  ) {
    this.#tickets = new Tickets(options.keytab);
    this.#flavor = options.flavors?.[0] ?? 'sys';
  }

  /** For the next try. A ticket is got first, so that a silent KDC is not taken for a silent server. */
  async prepare(machine: Credential, flavor: FlavorName = this.#flavor): Promise<Security> {
    const { source, options } = this;

    this.#tried.add(flavor);
    if (flavor !== 'sys') (await this.#tickets.begin(machine, source.host)).end();
    const nameOf = (host: string): string => (host === options.address ? source.host : host);
    return { flavor, named: options.flavors, initiator: this.#tickets, nameOf };
  }

  /** Whether to try again, after `error`. `offered` is what the server said that it takes, if it did. */
  hasNext(error: unknown, offered: readonly FlavorName[] | undefined): boolean {
    const lacksKerberos = error instanceof KerberosError;
    if (!lacksKerberos && !isFlavorRefusal(error)) return false;
    if (lacksKerberos) this.#kerberosFailure = error;
    else {
      this.#firstRefusal ??= error;
      this.#offered = offered ?? this.#offered;
    }
    if (offered?.includes(this.#flavor)) return false;
    const { flavors: named = FLAVORS.toReversed() } = this.options;
    const next = (this.#offered ?? named).find(
      (flavor) => named.includes(flavor) && !this.#tried.has(flavor) && (flavor === 'sys' || !this.#kerberosFailure),
    );
    this.#flavor = next ?? this.#flavor;
    return next !== undefined;
  }

  /** Where neither the server nor the user asked for Kerberos it was a guess, and its failure says nothing. */
  causeOf(lastError: unknown): unknown {
    const wasGuess = this.#offered === undefined && this.options.flavors === undefined;
    if (wasGuess) return this.#firstRefusal ?? lastError;
    return (isFlavorRefusal(lastError) && this.#kerberosFailure) || lastError;
  }

  /** Undefined if the flavour has no part in the failure. */
  explain(error: unknown): UserError | undefined {
    const { source, options } = this;
    if (error instanceof KerberosError) return explainKerberos(error, source, options, this.#offered);
    const offered = this.#offered;
    if (!isFlavorRefusal(error) || !offered?.length || offered.includes(this.#flavor)) return undefined;
    const asked = (options.flavors ?? [...this.#tried]).join(':');
    return refusal(
      `${source.host} refused ${source.path} with sec=${asked}: it takes only ${offered.join(', ')}.`,
      `Mount with sec=${offered[0]}, or leave out sec=.`,
    );
  }

  close(): void {
    this.#tickets.close();
  }
}

const refusal = (cause: string, remedy: string): UserError =>
  new UserError(cause, remedy, ExitCode.mountFailed, 'refused');

function explainKerberos(
  error: KerberosError,
  { host, path }: Source,
  options: MountOptions,
  offered: readonly FlavorName[] | undefined,
): UserError {
  const { cause, remedy: usual } = wordsFor(error.code, host);
  const remedy =
    error.code === 'noTicket'
      ? `Run kinit, or give this host a keytab (${DEFAULT_KEYTAB} for root, or keytab=PATH).`
      : usual;
  const flavors = (options.flavors ?? offered)?.join(':');
  const text = `cannot use ${host}:${path} with sec=${flavors}: ${cause} (${error.message}).`;
  // At boot, the KDC may be as late as the server.
  return error.code === 'silentKdc' ? new ServerUnavailable(text, remedy) : refusal(text, remedy);
}
