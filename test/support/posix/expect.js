import assert from 'node:assert/strict';

/** `call` must fail with one of the errnos named. */
export async function fails(call, ...codes) {
  const error = await call.then(
    () => assert.fail(`succeeded, instead of failing with ${codes.join(' or ')}`),
    (failure) => failure,
  );
  assert.ok(codes.includes(error.code), `${error.message}, instead of ${codes.join(' or ')}`);
}

/** What `found` gives must have these fields, whatever others it has. */
export async function has(found, fields) {
  const whole = await found;
  assert.deepEqual(Object.fromEntries(Object.keys(fields).map((key) => [key, whole[key]])), fields);
}

export const gives = async (found, expected) => assert.deepEqual(await found, expected);

/** Compares bytes, and names the first that differs rather than printing them all. */
export async function holds(found, expected) {
  const [actual, wanted] = [await found, Buffer.from(expected)];
  if (actual.equals(wanted)) return;
  const at = wanted.findIndex((byte, index) => byte !== actual[index]);
  assert.fail(`got ${actual.length} bytes for ${wanted.length}; at ${at} there is ${actual[at]} for ${wanted[at]}`);
}
