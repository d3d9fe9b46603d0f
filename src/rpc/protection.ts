/** What protects a mount's traffic on the network: TLS below RPC, the security flavour within it, or both. */

/** The values of `xprtsec=`. With `mtls` the client shows a certificate too. */
export const TRANSPORT_SECURITIES = ['none', 'tls', 'mtls'] as const;
export type TransportSecurity = (typeof TRANSPORT_SECURITIES)[number];

/** The values of `sec=`, from the weakest to the strongest. */
export const FLAVORS = ['sys', 'krb5', 'krb5i', 'krb5p'] as const;
export type FlavorName = (typeof FLAVORS)[number];

export interface Protection {
  readonly transport: TransportSecurity;
  /** The strongest in force, where parts of an export differ. */
  readonly flavor: FlavorName;
  /** Only once Kerberos has been used. */
  readonly kerberos?: {
    /** The export's own first, then those of the parts of it that have been visited. */
    readonly flavors: readonly FlavorName[];
    readonly clientIdProtected: boolean;
    readonly users: readonly KerberosUser[];
  };
}

/** How one user stands with the server, under one flavour. */
export interface KerberosUser {
  readonly uid: number;
  readonly flavor: FlavorName;
  /** Empty for a user with no context. */
  readonly principal: string;
  readonly secondsLeft: number;
  /** Why the last try at a context failed, or empty. */
  readonly problem: string;
}

/** `krb5` proves who is calling, but leaves arguments and results open to change (RFC 2203, section 5.3.2). */
export const flavorGuardsData = ({ flavor }: Protection): boolean => flavor === 'krb5i' || flavor === 'krb5p';

/** The mount options that amount to this protection, such as `sec=krb5p` or `xprtsec=tls, sec=sys`. */
export function describeProtection({ transport, flavor, kerberos }: Protection): string {
  const [own = flavor, ...others] = kerberos?.flavors ?? [];
  const sec = others.length === 0 ? `sec=${own}` : `sec=${own} (${others.join(', ')} in parts)`;
  return transport === 'none' ? sec : `xprtsec=${transport}, ${sec}`;
}
