/** The typed view of native-helpers/kerberos.c. */
import { nativeHelper } from './helper.js';

/** A security context inside the library. It is freed with this object. */
export interface LibraryContext {
  readonly isLibraryContext: unique symbol;
}

/** What the library calls a lucid context: all that is needed to make and check its tokens elsewhere. */
export interface ContextKeys {
  /** The encryption type (RFC 3961, section 8). */
  readonly type: number;
  readonly key: Buffer;
  readonly isAcceptorSubkey: boolean;
  /** Of the next token to be sent. */
  readonly sequence: number;
}

/** Where the library fails, these throw an Error with its `major` and `minor` status. */
export interface KerberosHelper {
  gssLoad(): string | undefined;
  leaveSessionKeyring(): void;
  defaultTicketCache(): string;
  /** One name for each key. */
  keytabPrincipals(keytab: string): string[];
  gssContext(): LibraryContext;
  /** An empty string leaves the choice to the library. May wait for a KDC. */
  gssPrepare(
    context: LibraryContext,
    service: string,
    cache: string,
    keytab: string,
    principal: string,
    isMutual: boolean,
  ): void;
  /** May wait for a KDC. */
  gssStep(context: LibraryContext, token: Buffer): { token: Buffer; isComplete: boolean; seconds: number };
  gssPrincipal(context: LibraryContext): Buffer;
  /** Uses the context up, as does `gssKeys`. */
  gssExport(context: LibraryContext): Buffer;
  gssImport(context: LibraryContext, exported: Buffer): Promise<unknown>;
  gssKeys(context: LibraryContext): ContextKeys | undefined;
  gssSign(context: LibraryContext, message: Buffer): Buffer;
  gssVerify(context: LibraryContext, message: Buffer, token: Buffer): boolean;
  gssWrap(context: LibraryContext, message: Buffer): Buffer;
  gssUnwrap(context: LibraryContext, token: Buffer): Buffer | undefined;
}

/** Loads MIT's library. Throws why it cannot be. */
export function kerberosHelper(): KerberosHelper {
  const helper = nativeHelper<KerberosHelper>();
  if (helper === undefined) throw new Error('the native helper is not built for this system');
  const failure = helper.gssLoad();
  if (failure !== undefined) throw new Error(failure);
  return helper;
}
