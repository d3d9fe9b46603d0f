/** The parts of `pnfs-mount status` that tell of referrals. */
import type { MountStatus } from '../mount/inspection.js';
import { describeProtection } from '../rpc/protection.js';
import { formatBytes, table } from './format.js';

export function referredServers({ referrals }: MountStatus): string[] {
  const rows = (referrals?.servers ?? []).map(({ address, connected, protection, layouts, unsavedBytes }) => [
    address,
    connected ? 'connected' : 'NOT RESPONDING',
    describeProtection(protection),
    layouts.offered.map((name) => (name in layouts.barred ? `${name} (not used)` : name)).join(', ') || 'none',
    formatBytes(unsavedBytes),
  ]);
  return rows.length === 0
    ? []
    : table('llllr', [['REFERRED TO', 'STATE', 'SECURITY', 'LAYOUTS', 'NOT SAVED'], ...rows]);
}

export function brokenReferrals({ referrals }: MountStatus): string[] {
  const rows = Object.entries(referrals?.failures ?? {});
  return rows.length === 0 ? [] : table('ll', [['REFERRAL', 'CANNOT BE FOLLOWED BECAUSE'], ...rows]);
}
