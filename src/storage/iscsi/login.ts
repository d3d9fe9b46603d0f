/** Login and discovery (RFC 7143, sections 6, 11.10 to 11.13, 12 and 13). */
import { getHashes } from 'node:crypto';
import { KiB, MiB } from '../../support/range.js';
import { StorageError } from '../disk.js';
import { isIscsiName, type Portal, parsePortal } from './address.js';
import { Channel, HUNG_UP, LinkLost } from './channel.js';
import type { Chap } from './chap.js';
import {
  At,
  CHAP_HASHES,
  DEFAULT_SEGMENT_LENGTH,
  decodeText,
  encodeText,
  Flag,
  fieldOf,
  hasFlag,
  IMMEDIATE,
  makeHeader,
  NO_TAG,
  Opcode,
  opcodeOf,
  type Pdu,
  Stage,
  type TextKeys,
} from './wire/pdu.js';

const MAX_BURST = MiB;
const MAX_ROUNDS = 16;
const MAX_REDIRECTS = 4;
const MAX_CHALLENGE_BYTES = KiB;

export const MAX_OUTSTANDING_R2T = 8;

/** Headers are always checked if the target can; data only if it insists, because that costs a pass over every byte. */
const DISCOVERY_OFFER: TextKeys = [
  ['HeaderDigest', 'CRC32C,None'],
  ['DataDigest', 'None,CRC32C'],
  ['MaxRecvDataSegmentLength', `${MAX_BURST}`],
  ['DefaultTime2Wait', '0'],
  ['DefaultTime2Retain', '0'],
  ['ErrorRecoveryLevel', '0'],
];

const NORMAL_OFFER: TextKeys = [
  ...DISCOVERY_OFFER,
  ['InitialR2T', 'No'],
  ['ImmediateData', 'Yes'],
  ['FirstBurstLength', `${MAX_BURST}`],
  ['MaxBurstLength', `${MAX_BURST}`],
  ['MaxOutstandingR2T', `${MAX_OUTSTANDING_R2T}`],
  ['MaxConnections', '1'],
  ['DataPDUInOrder', 'Yes'],
  ['DataSequenceInOrder', 'Yes'],
];

/** Keys of the target that need no answer. */
const NEEDS_NO_ANSWER = /^(Target(Alias|Address|Name|PortalGroupTag)|MaxRecvDataSegmentLength|CHAP_[AICNR])$/;

const INITIATOR_ERROR = 0x0200;
const AUTHENTICATION_FAILED = 0x0201;

/** The CHAP algorithm that every target has (section 12.1.3). */
const MD5 = '5';

const REFUSALS = new Map([
  [AUTHENTICATION_FAILED, 'authentication failed (check chapuser= and chapfile=)'],
  [0x0202, 'this initiator is not allowed (check initiator=)'],
  [0x0203, 'there is no such target'],
  [0x0204, 'the target has been removed'],
  [0x0301, 'the service is unavailable'],
  [0x0302, 'the target is out of resources'],
]);

export interface Identity {
  readonly name: string;
  readonly isid: Buffer;
  readonly chap: Chap | undefined;
}

/** What the target takes of our data. */
export interface Agreement {
  readonly maxSegment: number;
  readonly firstBurst: number;
  readonly immediateData: boolean;
  readonly initialR2T: boolean;
}

/** The target has answered, and another try would get the same answer. */
class LoginRefused extends StorageError {
  constructor(channel: Channel, why: string) {
    super('unreachable', `the iSCSI login at ${channel.name} failed: ${why}`);
  }
}

class Redirect {
  constructor(readonly portal: Portal) {}
}

/** Our answer to the challenge was refused, and its hash was not MD5. */
class HashInDoubt {}

export interface ListedTarget {
  readonly name: string;
  readonly portals: Portal[];
}

export interface LoggedIn {
  readonly channel: Channel;
  readonly agreement: Agreement;
  /** The address of the portal that was asked first, before any redirection. */
  readonly address: string;
}

/** Without a target's name, the session is for discovery. `signal` ends the attempt. */
export async function logIn(
  portal: Portal,
  targetName: string | undefined,
  identity: Identity,
  signal: AbortSignal,
): Promise<LoggedIn> {
  let algorithms = [...CHAP_HASHES].filter(([, hash]) => getHashes().includes(hash));
  let first: Channel | undefined;
  for (let redirects = 0, next = portal; ; ) {
    const channel = new Channel(next);
    first ??= channel;
    const abort = (): void => channel.end('the login was not answered in time');
    signal.addEventListener('abort', abort);
    try {
      if (signal.aborted) abort();
      const agreement = await new Login(channel, identity, new Map(algorithms)).run(targetName);
      return { channel, agreement, address: first.address ?? portal.host };
    } catch (error) {
      channel.end('the login failed');
      if (error instanceof HashInDoubt) {
        // tgt 1.0.85 agrees to SHA-256 and then checks the answer with SHA-1.
        algorithms = algorithms.filter(([number]) => number === MD5);
        continue;
      }
      if (!(error instanceof Redirect)) throw error;
      if (redirects++ === MAX_REDIRECTS) throw new LoginRefused(channel, 'it was redirected too often');
      next = error.portal;
    } finally {
      signal.removeEventListener('abort', abort);
    }
  }
}

/** The targets at a portal (appendix C). */
export async function discoverTargets(
  portal: Portal,
  identity: Identity,
  signal: AbortSignal,
): Promise<ListedTarget[]> {
  const { channel } = await logIn(portal, undefined, identity, signal);
  const abort = (): void => channel.end('discovery was not answered in time');
  signal.addEventListener('abort', abort);
  try {
    const parts: Buffer[] = [];
    for (let transferTag = NO_TAG; parts.length < MAX_ROUNDS; ) {
      const request = makeHeader(IMMEDIATE | Opcode.text, Flag.final, { taskTag: 1, transferTag });
      const { header, data } = await channel.exchange(
        request,
        encodeText(parts.length ? [] : [['SendTargets', 'All']]),
      );
      if (opcodeOf(header) !== Opcode.textResponse) break;
      parts.push(data);
      transferTag = fieldOf(header, 'transferTag');
      if (!hasFlag(header, Flag.final)) continue;
      await channel.exchange(makeHeader(IMMEDIATE | Opcode.logout, Flag.final, { taskTag: 2 })).catch(abort);
      return targetsIn(decodeText(Buffer.concat(parts)));
    }
    throw new LoginRefused(channel, 'it does not list its targets');
  } finally {
    signal.removeEventListener('abort', abort);
    channel.end('discovery is over');
  }
}

/** Each name is followed by its addresses. */
function targetsIn(keys: TextKeys): ListedTarget[] {
  const targets: ListedTarget[] = [];
  for (const [key, value] of keys) {
    if (key === 'TargetName') targets.push({ name: value, portals: [] });
    const portal = key === 'TargetAddress' ? portalIn(value) : undefined;
    if (portal !== undefined) targets.at(-1)?.portals.push(portal);
  }
  return targets.filter(({ name }) => isIscsiName(name));
}

/** The value of a TargetAddress, which may end in the tag of its portal group (section 13.8). */
const portalIn = (address: string): Portal | undefined => parsePortal(address.replace(/,\d+$/, ''));

class Login {
  readonly #answers = new Map<string, string>();
  readonly #offered = new Set<string>();
  /** Answers that we owe to keys which the target brought up. */
  #owed: [string, string][] = [];
  #stage: number = Stage.security;
  #rounds = 0;
  #answeredBy: string | undefined;

  constructor(
    private readonly channel: Channel,
    private readonly identity: Identity,
    /** The CHAP algorithms to offer, and their hashes. */
    private readonly hashByAlgorithm: ReadonlyMap<string, string>,
  ) {}

  async run(targetName: string | undefined): Promise<Agreement> {
    const { name, chap } = this.identity;
    const session: TextKeys =
      targetName === undefined
        ? [['SessionType', 'Discovery']]
        : [
            ['SessionType', 'Normal'],
            ['TargetName', targetName],
          ];
    const opening: TextKeys = [['InitiatorName', name], ...session, ['AuthMethod', chap ? 'CHAP,None' : 'None']];
    await this.#send(opening, Stage.operational).catch((error: unknown) => {
      // Linux's target hangs up, with no status, on an initiator that does not offer the CHAP it demands.
      if (chap || !(error instanceof LinkLost && error.message.endsWith(HUNG_UP))) throw error;
      throw new LinkLost(`${error.message}; if it wants CHAP, give chapuser= and chapfile=`, true);
    });
    const method = this.#answers.get('AuthMethod') ?? 'None';
    if (method === 'CHAP' && chap !== undefined) await this.#authenticate(chap);
    else if (method !== 'None') this.#refuse('the target demands authentication (give chapuser= and chapfile=)');
    while (this.#stage === Stage.security) await this.#send([], Stage.operational);

    await this.#send(targetName === undefined ? DISCOVERY_OFFER : NORMAL_OFFER, Stage.fullFeature);
    while (this.#stage !== Stage.fullFeature) await this.#send([], Stage.fullFeature);
    return this.#agree();
  }

  async #authenticate(chap: Chap): Promise<void> {
    await this.#send([['CHAP_A', [...this.hashByAlgorithm.keys()].join()]]);
    const algorithm = `${Number(this.#answers.get('CHAP_A'))}`;
    const hash = this.hashByAlgorithm.get(algorithm);
    const identifier = Number(this.#answers.get('CHAP_I'));
    const challenge = decodeBinary(this.#answers.get('CHAP_C') ?? '');
    if (
      !hash ||
      (identifier & 255) !== identifier ||
      challenge.length === 0 ||
      challenge.length > MAX_CHALLENGE_BYTES
    ) {
      this.#refuse("the target's CHAP challenge is malformed");
    }
    this.#answeredBy = algorithm;
    const response = `0x${chap.respond(hash, identifier, challenge).toString('hex')}`;
    await this.#send(
      [
        ['CHAP_N', chap.user],
        ['CHAP_R', response],
      ],
      Stage.operational,
    );
  }

  /** Sends keys and takes the whole answer, asking to pass on to the stage `next` if there is one. */
  async #send(keys: TextKeys, next?: number): Promise<void> {
    for (const [key] of keys) this.#offered.add(key);
    let reply = await this.#exchange([...this.#owed, ...keys], next);
    const parts = [reply.data];
    while (hasFlag(reply.header, Flag.continues)) {
      reply = await this.#exchange([], undefined);
      parts.push(reply.data);
    }
    this.#owed = [];
    for (const [key, value] of decodeText(Buffer.concat(parts))) {
      this.#answers.set(key, value);
      if (this.#offered.has(key) || NEEDS_NO_ANSWER.test(key)) continue;
      this.#offered.add(key);
      this.#owed.push([key, /^[IO]FMark(er|Int)$/.test(key) ? 'Reject' : 'NotUnderstood']);
    }
    if (!hasFlag(reply.header, Flag.transit)) return;
    if ((reply.header.readUInt8(At.flags) & 3) !== next)
      this.#refuse('the target went to a stage that was not asked for');
    this.#stage = next;
  }

  /** The TSIH stays zero, so that the target first ends any old session of this ISID (section 6.3.5). */
  async #exchange(keys: TextKeys, next: number | undefined): Promise<Pdu> {
    if (++this.#rounds > MAX_ROUNDS) this.#refuse('the negotiation does not end');
    const flags = (this.#stage << 2) | (next === undefined ? 0 : Flag.transit | next);
    const request = makeHeader(IMMEDIATE | Opcode.login, flags, {});
    request.set(this.identity.isid, At.isid);
    const reply = await this.channel.exchange(request, encodeText(keys));
    if (opcodeOf(reply.header) !== Opcode.loginResponse) this.#refuse('the answer is not iSCSI');
    let status = reply.header.readUInt16BE(At.loginStatus);
    if (status === 0) return reply;

    // That is all that tgt says of a wrong answer to its challenge.
    const isAnswer = keys.some(([key]) => key === 'CHAP_R');
    if (isAnswer && status === INITIATOR_ERROR) status = AUTHENTICATION_FAILED;
    const mayBeTheHash = (this.#answeredBy ?? MD5) !== MD5 && this.hashByAlgorithm.has(MD5);
    if (status === AUTHENTICATION_FAILED && mayBeTheHash) throw new HashInDoubt();
    const why = REFUSALS.get(status) ?? `status 0x${status.toString(16).padStart(4, '0')}`;
    const moved = portalIn(new Map(decodeText(reply.data)).get('TargetAddress') ?? '');
    if (status >> 8 === 1 && moved !== undefined) throw new Redirect(moved);
    // Class 3 is the target's own trouble, which may pass.
    if (status >> 8 === 3) throw new LinkLost(`the iSCSI login at ${this.channel.name} failed: ${why}`);
    return this.#refuse(why);
  }

  #agree(): Agreement {
    const answer = (key: string): string | undefined => this.#answers.get(key);
    const length = (key: string, byDefault: number): number => {
      const text = answer(key) ?? 'Irrelevant';
      const value = /^(Irrelevant|NotUnderstood|Reject)$/.test(text) ? byDefault : Number(text);
      if (!Number.isInteger(value) || value < 512 || value >= 2 ** 24)
        this.#refuse(`the target's ${key} is out of range`);
      return Math.min(value, MAX_BURST);
    };
    const { reader } = this.channel;
    reader.digests = { header: answer('HeaderDigest') === 'CRC32C', data: answer('DataDigest') === 'CRC32C' };
    reader.maxDataLength = MAX_BURST;
    return {
      maxSegment: length('MaxRecvDataSegmentLength', DEFAULT_SEGMENT_LENGTH),
      firstBurst: Math.min(length('FirstBurstLength', 64 * KiB), length('MaxBurstLength', 256 * KiB)),
      immediateData: answer('ImmediateData') !== 'No',
      initialR2T: answer('InitialR2T') !== 'No',
    };
  }

  #refuse(why: string): never {
    throw new LoginRefused(this.channel, why);
  }
}

/** Hexadecimal or base64 (section 6.1). Empty if it is neither. */
function decodeBinary(text: string): Buffer {
  const digits = text.slice(2);
  if (/^0x[\da-f]+$/i.test(text)) return Buffer.from(digits.length % 2 ? `0${digits}` : digits, 'hex');
  return /^0b[\da-z+/]+=*$/i.test(text) ? Buffer.from(digits, 'base64') : Buffer.alloc(0);
}
