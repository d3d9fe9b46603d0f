import { isIPv6 } from 'node:net';
import { ExitCode, UserError } from '../../support/errors.js';

export const ISCSI_PORT = 3260;
const MAX_NAME_BYTES = 223;
const MAX_LUN = 16_383;

export interface Portal {
  readonly host: string;
  readonly port: number;
}

export interface TargetAddress extends Portal {
  readonly targetName: string;
}

export interface LunAddress extends TargetAddress {
  readonly lun: number;
}

export const formatPortal = ({ host, port }: Portal): string => `${isIPv6(host) ? `[${host}]` : host}:${port}`;

export const formatTarget = (target: TargetAddress): string => `iscsi://${formatPortal(target)}/${target.targetName}`;

export const formatLunUrl = (address: LunAddress): string => `${formatTarget(address)}/${address.lun}`;

/** `host`, `host:port` or `[address]:port`. */
export function parsePortal(text: string): Portal | undefined {
  const [, bracketed, plain, digits] = /^(?:\[([^\]]+)\]|([\w.-]+))(?::(\d{1,5}))?$/.exec(text) ?? [];
  const host = bracketed !== undefined && isIPv6(bracketed) ? bracketed : plain;
  const port = Number(digits ?? ISCSI_PORT);
  return host !== undefined && port > 0 && port < 65_536 ? { host, port } : undefined;
}

/** RFC 7143, section 4.2.7. Capitals and underscores are not allowed there, but real targets have them. */
export function isIscsiName(text: string): boolean {
  return /^(iqn|eui|naa)\.[\p{L}\p{N}.:_-]+$/iu.test(text) && Buffer.byteLength(text) <= MAX_NAME_BYTES;
}

export function checkIscsiName(text: string): string {
  if (isIscsiName(text)) return text;
  const remedy = `Write it like iqn.2025-01.com.example:host1, in at most ${MAX_NAME_BYTES} bytes.`;
  throw new UserError(`${JSON.stringify(text)} is not an iSCSI name.`, remedy, ExitCode.usage);
}

export function parseLunUrl(text: string): LunAddress {
  // Other tools take a secret in the URL, so this one must not be repeated in a message.
  if (/[@?]/.test(text)) {
    const remedy = 'Give a CHAP user with chapuser=, and put the secret in the file that chapfile= names.';
    throw new UserError('an iSCSI URL takes no user, secret or query.', remedy, ExitCode.usage);
  }
  const refuse = (why: string): never => {
    const remedy = 'Write it as iscsi://HOST[:PORT]/TARGET/LUN.';
    throw new UserError(`${JSON.stringify(text)} is not an iSCSI URL: ${why}.`, remedy, ExitCode.usage);
  };
  const [, authority = '', targetName = '', lun = ''] =
    /^iscsi:\/\/([^/]*)\/([^/]*)\/([^/]*)$/i.exec(text) ?? refuse('it needs a host, a target and a LUN');
  const portal = parsePortal(authority) ?? refuse('its host or port is wrong');
  if (!isIscsiName(targetName)) refuse('its target is not a name such as iqn.2025-01.com.example:disk');
  if (!/^\d+$/.test(lun) || Number(lun) > MAX_LUN) refuse(`its LUN is not a number from 0 to ${MAX_LUN}`);
  return { ...portal, targetName, lun: Number(lun) };
}
