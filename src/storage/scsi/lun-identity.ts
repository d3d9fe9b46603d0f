/**
 * Tells two ways to one logical unit from a unit and its clone.
 *
 * Equal designators prove nothing: tgt makes them up from the numbers of the target and the LUN, and a copy of a whole
 * host keeps the target's name too. So two portals lead to one unit only if each lists the other as its own, or else,
 * as tgt lists only the portal that is asked, if a login at each ends a session at the other.
 */
import { lookup } from 'node:dns/promises';
import { formatPortal, type LunAddress } from '../iscsi/address.js';
import type { Initiator } from '../iscsi/initiator.js';

/** For addresses whose units have the same designators. What cannot be found out counts as a difference. */
export async function isOneUnit(initiator: Initiator, a: LunAddress, b: LunAddress): Promise<boolean> {
  if (a.targetName !== b.targetName || a.lun !== b.lun) return false;
  if (formatPortal(a) === formatPortal(b)) return true;
  const endEachOthersSessions = async (): Promise<boolean> =>
    (await initiator.endsSessionsOf(a, b)) && initiator.endsSessionsOf(b, a);
  return (await listEachOther(initiator, a, b).catch(() => false)) || endEachOthersSessions().catch(() => false);
}

/** For a portal that does not answer, there is only the other one's word. */
export async function vouchesFor(initiator: Initiator, live: LunAddress, silent: LunAddress): Promise<boolean> {
  if (live.targetName !== silent.targetName || live.lun !== silent.lun) return false;
  return lists(initiator, live, silent).catch(() => false);
}

async function listEachOther(initiator: Initiator, a: LunAddress, b: LunAddress): Promise<boolean> {
  return (await lists(initiator, a, b)) && lists(initiator, b, a);
}

async function lists(initiator: Initiator, asked: LunAddress, other: LunAddress): Promise<boolean> {
  return (await initiator.portalsOf(asked)).map(formatPortal).includes(await numericPortalOf(other));
}

async function numericPortalOf({ host, port }: LunAddress): Promise<string> {
  return formatPortal({ host: (await lookup(host)).address, port });
}
