/** The protection that a mount has now, and the layout types that would go round it (RFC 5661, section 12.9). */
import type { Nfs4Client } from '../nfs4/client.js';
import type { LayoutName } from '../pnfs/driver.js';
import { flavorGuardsData, type Protection } from '../rpc/protection.js';
import type { MountOptions } from './options/settings.js';

/** Ask each time: the flavour can change while the export is mounted. */
export function protectionOf(client: Nfs4Client): Protection {
  const { strongest: flavor, inForce: flavors } = client.flavors;
  const protection: Protection = { transport: client.options.dial.tls?.transport ?? 'none', flavor };
  if (flavors.length === 1 && client.kerberosUsers.length === 0) return protection;
  return {
    ...protection,
    kerberos: { flavors, clientIdProtected: client.registration.isProtected, users: client.kerberosUsers },
  };
}

/**
 * What the path to each type's storage can carry. Disks and object stores are not reached by RPC. The data servers of
 * flexible files are shown a user and a group that the layout names, which takes AUTH_SYS (RFC 8435, section 15.1).
 */
const CARRIES: Readonly<Record<LayoutName, { readonly tls: boolean; readonly flavor: boolean }>> = {
  files: { tls: true, flavor: true },
  flexfiles: { tls: true, flavor: false },
  block: { tls: false, flavor: false },
  scsi: { tls: false, flavor: false },
  objects: { tls: false, flavor: false },
};

/** Why layouts of this type must not be used, if they must not. */
export function whyBarred(
  name: LayoutName,
  protection: Protection,
  { allowClearLayouts }: Pick<MountOptions, 'allowClearLayouts'>,
): string | undefined {
  if (allowClearLayouts) return undefined;
  const { transport, flavor } = protection;
  if (transport !== 'none') return CARRIES[name].tls ? undefined : goesRound(name, `xprtsec=${transport}`);
  return flavorGuardsData(protection) && !CARRIES[name].flavor ? goesRound(name, `sec=${flavor}`) : undefined;
}

/** Those of the offered types that the mount would use but for its protection, each with the reason. */
export function barredLayouts(
  offered: readonly string[],
  protection: Protection,
  options: MountOptions,
): Record<string, string> {
  const entries = options.layouts.flatMap((name) => {
    const reason = offered.includes(name) ? whyBarred(name, protection, options) : undefined;
    return reason === undefined ? [] : [[name, reason] as const];
  });
  return Object.fromEntries(entries);
}

const goesRound = (name: LayoutName, option: string): string => `${name} layouts would go round ${option}`;

export const TRUST_THE_STORAGE_NETWORK = 'If you trust the network to the storage, add allow_clear_layouts.';
