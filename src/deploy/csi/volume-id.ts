/** The id of a volume that the controller made. DeleteVolume is given nothing else, so it says how to reach the share. */
import { createHash } from 'node:crypto';
import { pickOptions } from '../../mount/options/parse.js';
import { parseSource, type Source } from '../../mount/source.js';

/** These name files but hold no secret, and to leave out the protection would be to drop it. */
const TO_CONNECT = [
  ...'port addr proto vers nfsvers minorversion resvport noresvport'.split(' '),
  ...'sec keytab xprtsec tlsname cafile certfile keyfile'.split(' '),
];

export interface VolumeId {
  readonly share: Source;
  /** A list of mount options. */
  readonly connection: string;
  /** Names the volume's record in the share. */
  readonly key: string;
}

export function volumeIdFor(name: string, share: Source, optionLists: readonly string[]): VolumeId {
  const key = createHash('sha256').update(name).digest('hex').slice(0, 24);
  return { share, key, connection: pickOptions(optionLists, TO_CONNECT) };
}

export const formatVolumeId = ({ share, connection, key }: VolumeId): string => `v1#${key}#${connection}#${share.text}`;

/** Undefined for an id that the controller did not give out. */
export function parseVolumeId(text: string): VolumeId | undefined {
  const [, key, connection = '', share = ''] = /^v1#([0-9a-f]{24})#([^#]*)#(.+)$/s.exec(text) ?? [];
  try {
    return key === undefined
      ? undefined
      : { key, connection: pickOptions([connection], TO_CONNECT), share: parseSource(share) };
  } catch {
    return undefined;
  }
}
