import { createHash, randomBytes } from 'node:crypto';
import {
  CHAP_HASHES,
  DEFAULT_SEGMENT_LENGTH,
  type Digests,
  Stage,
  type TextKeys,
} from '../../storage/iscsi/wire/pdu.js';
import { KiB, MiB } from '../../support/range.js';

/** What a target wants. It holds initiators to all of it. */
export interface TargetSettings {
  readonly chap?: {
    readonly user: string;
    readonly secret: string;
    /** MD5 serves if this one is not offered. */
    readonly algorithm?: string;
    /** Checks with SHA-1 whatever is not MD5, as tgt 1.0.85 does. */
    readonly confusesHashes?: boolean;
  };
  /** Sends every login on to this `host:port`. */
  readonly redirect?: string;
  readonly digests: Digests;
  readonly maxSegment: number;
  readonly firstBurst: number;
  readonly maxBurst: number;
  readonly immediateData: boolean;
  readonly initialR2T: boolean;
  /** How many commands may be outstanding. */
  readonly window: number;
}

export const DEFAULT_SETTINGS: TargetSettings = {
  digests: { header: true, data: false },
  maxSegment: 256 * KiB,
  firstBurst: 256 * KiB,
  maxBurst: MiB,
  immediateData: true,
  initialR2T: false,
  window: 64,
};

const LoginStatus = { success: 0, moved: 0x0101, authenticationFailed: 0x0201, notFound: 0x0203 } as const;

interface Answer {
  readonly status: number;
  readonly keys: TextKeys;
  /** The initiator may leave its stage. */
  readonly mayGoOn?: boolean;
}

/** The target's side of one login (RFC 7143, sections 6.3, 12 and 13). */
export class Negotiation {
  readonly offers = new Map<string, string>();
  readonly #challenge = randomBytes(16);
  #isAuthenticated: boolean;

  constructor(
    private readonly targetName: string,
    readonly settings: TargetSettings,
  ) {
    this.#isAuthenticated = settings.chap === undefined;
  }

  get isDiscovery(): boolean {
    return this.offers.get('SessionType') === 'Discovery';
  }

  /** The longest data segment that the initiator takes. */
  get peerSegment(): number {
    return Math.max(512, Number(this.offers.get('MaxRecvDataSegmentLength')) || DEFAULT_SEGMENT_LENGTH);
  }

  answer(stage: number, keys: TextKeys): Answer {
    for (const [key, value] of keys) this.offers.set(key, value);
    const { redirect } = this.settings;
    if (redirect !== undefined) return { status: LoginStatus.moved, keys: [['TargetAddress', `${redirect},1`]] };
    if (!this.isDiscovery && this.offers.get('TargetName') !== this.targetName)
      return { status: LoginStatus.notFound, keys: [] };
    if (!this.#isAuthenticated) return this.#authenticate(new Map(keys));
    if (stage === Stage.security) return { status: LoginStatus.success, keys: [['AuthMethod', 'None']], mayGoOn: true };
    return {
      status: LoginStatus.success,
      keys: keys.map(([key, value]) => [key, this.#resultOf(key, value)]),
      mayGoOn: true,
    };
  }

  #resultOf(key: string, offered: string): string {
    const { digests, maxSegment, firstBurst, maxBurst, immediateData, initialR2T } = this.settings;
    const results: Record<string, string | number> = {
      HeaderDigest: digests.header ? 'CRC32C' : 'None',
      DataDigest: digests.data ? 'CRC32C' : 'None',
      MaxRecvDataSegmentLength: maxSegment,
      FirstBurstLength: firstBurst,
      MaxBurstLength: maxBurst,
      ImmediateData: immediateData ? 'Yes' : 'No',
      InitialR2T: initialR2T ? 'Yes' : 'No',
      MaxOutstandingR2T: 1,
    };
    return `${results[key] ?? offered}`;
  }

  #authenticate(keys: ReadonlyMap<string, string>): Answer {
    const { user, secret = '', algorithm: preferred = '5', confusesHashes } = this.settings.chap ?? {};
    const algorithm = this.offers.get('CHAP_A')?.split(',').includes(preferred) ? preferred : '5';
    const offers = (key: string, value: string): boolean => keys.get(key)?.split(',').includes(value) ?? false;
    const identifier = this.#challenge.subarray(0, 1);
    if (offers('AuthMethod', 'CHAP')) return { status: LoginStatus.success, keys: [['AuthMethod', 'CHAP']] };
    if (offers('CHAP_A', algorithm)) {
      const challenge = {
        CHAP_A: algorithm,
        CHAP_I: `${identifier[0]}`,
        CHAP_C: `0b${this.#challenge.toString('base64')}`,
      };
      return { status: LoginStatus.success, keys: Object.entries(challenge) };
    }
    const hash = createHash(confusesHashes && algorithm !== '5' ? 'sha1' : (CHAP_HASHES.get(algorithm) ?? 'md5'));
    const expected = hash.update(identifier).update(secret).update(this.#challenge).digest('hex');
    this.#isAuthenticated = keys.get('CHAP_N') === user && keys.get('CHAP_R') === `0x${expected}`;
    return {
      status: this.#isAuthenticated ? LoginStatus.success : LoginStatus.authenticationFailed,
      keys: [],
      mayGoOn: true,
    };
  }
}
