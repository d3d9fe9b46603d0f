/** Changed messages are refused, and never crash a decoder. */
import t from 'tap';
import { SECURITY_OPERATIONS } from '../../../dist/nfs4/wire/security-operations.js';
import { Envelope } from '../../../dist/rpc/gss/envelope.js';
import { AesTokens } from '../../../dist/rpc/gss/tokens.js';
import * as wire from '../../../dist/rpc/gss/wire.js';
import * as xdr from '../../../dist/xdr/index.js';
import { mutated } from '../../support/mutate.js';
import { seeded } from '../../support/random.js';

const random = seeded('gss');

function unlessRefused(decode) {
  try {
    return decode();
  } catch (error) {
    if (!(error instanceof xdr.XdrError)) throw error;
    return undefined;
  }
}

for (const [type, keyLength] of Object.entries({ 17: 16, 18: 32, 19: 16, 20: 32 })) {
  const keys = { type: Number(type), key: random.bytes(keyLength), isAcceptorSubkey: true, sequence: 9 };
  const [ours, theirs] = [new AesTokens(keys), new AesTokens(keys, 'acceptor')];
  for (const flavor of ['krb5i', 'krb5p']) {
    t.test(`${flavor} with encryption type ${type}`, async (t) => {
      const body = random.bytes(52);
      const seal = (tokens, sequence) => {
        const writer = new xdr.Writer();
        new Envelope(tokens, flavor, sequence).write(writer, (inner) => inner.bytes(body));
        return writer.toBuffer();
      };
      const open = (bytes) => unlessRefused(() => new Envelope(ours, flavor, 5).open(new xdr.Reader(bytes)));
      const sealed = seal(theirs, 5);
      t.same(open(Buffer.from(sealed)), body);
      t.notOk(open(seal(theirs, 6)), "another call's reply");
      t.notOk(open(seal(ours, 5)), 'our own message, sent back');
      const flipped = (at) => Buffer.from(sealed).fill(sealed[at] ^ 0x10, at, at + 1);
      t.same(
        [...sealed.keys()].filter((at) => open(flipped(at))),
        [],
        'any changed byte',
      );
      const opened = Array.from({ length: 500 }, () => open(mutated(random, sealed)));
      t.ok(opened.every((bytes) => bytes === undefined || bytes.equals(body)));
    });
  }

  t.test(`a token of type ${type} may be rotated`, async (t) => {
    const token = Buffer.concat(theirs.wrap([Buffer.from('rotated, as Windows does')]));
    const turned = Buffer.concat([token.subarray(0, 16), token.subarray(-28), token.subarray(16, -28)]);
    turned.writeUInt16BE(28, 6);
    t.equal(ours.unwrap(turned).toString(), 'rotated, as Windows does');
  });
}

const handle = random.bytes(8);
const SAMPLES = {
  credential: [wire.credential, { version: 1, step: 'data', sequence: 3, service: 'krb5i', handle }],
  'context result': [wire.initResult, { handle, major: 0, minor: 0, window: 32, token: random.bytes(40) }],
  'list of flavours': [SECURITY_OPERATIONS.securityOfName.result, ['krb5p', undefined, 'krb5', 'sys']],
};

for (const [name, [codec, value]] of Object.entries(SAMPLES)) {
  t.test(`a ${name}`, async (t) => {
    const encoded = xdr.encode(codec, value);
    t.same(xdr.decode(codec, encoded), value);
    const decoded = Array.from({ length: 3000 }, () =>
      unlessRefused(() => xdr.decode(codec, mutated(random, encoded))),
    );
    t.ok(decoded.includes(undefined), 'some are refused, and only as bad XDR');
  });
}
