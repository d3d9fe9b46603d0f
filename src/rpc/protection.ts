/** What protects a mount's traffic on the network: TLS below RPC, the security flavour within it, or both. */

/** The values of `xprtsec=`. With `mtls` the client shows a certificate too. */
export const TRANSPORT_SECURITIES = ['none', 'tls', 'mtls'] as const;
export type TransportSecurity = (typeof TRANSPORT_SECURITIES)[number];

export type FlavorName = 'sys' | 'krb5' | 'krb5i' | 'krb5p';

export interface Protection {
  readonly transport: TransportSecurity;
  /** The strongest in force, where parts of an export differ. */
  readonly flavor: FlavorName;
}

/** `krb5` proves who is calling, but leaves arguments and results open to change (RFC 2203, section 5.3.2). */
export const flavorGuardsData = ({ flavor }: Protection): boolean => flavor === 'krb5i' || flavor === 'krb5p';

/** The mount options that amount to this protection, such as `sec=krb5p` or `xprtsec=tls, sec=sys`. */
export const describeProtection = ({ transport, flavor }: Protection): string =>
  transport === 'none' ? `sec=${flavor}` : `xprtsec=${transport}, sec=${flavor}`;
